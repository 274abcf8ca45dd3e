"""Faults in one row's sinogram, (view, column), with its views in order of angle.

The counts are never changed: a bad ray is left out.
"""

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening

from .._types import Host

COUNTING = 10  # a column with this mean count cannot read the same in every view by chance
WIDEST_STUCK = 4  # columns. A wider band that never changes is a shadow or a border
# A spot is brighter than its surroundings by this factor, and by this many standard deviations.
SPOT_RATIO, SPOT_DEVIATIONS = 1.2, 7
BRIGHTEST_AIR = 1.25  # of the usual level of air; nothing that the beam lights is brighter
GAP_SPREAD = 12  # columns on each side, over which the next view may spread a gap's light


def stuck_columns(readings: Host, counts: Host) -> Host:
    """(column,): a few columns that never change, between neighbours that count and do."""
    constant = (readings[:8] == readings[0]).all(axis=0)
    constant[constant] = (readings[:, constant] == readings[0, constant]).all(axis=0)
    if len(readings) < 8 or not constant.any():
        return np.zeros_like(constant)
    lively = ~constant & (counts.mean(axis=0) > COUNTING)
    band = np.ones(WIDEST_STUCK + 1)
    return constant & ~binary_opening(constant, band) & binary_dilation(lively, band)


def bright_spots(counts: Host, flat: Host) -> tuple[Host, Host]:
    """The (views, columns) of rays far brighter than those around them, and not through a gap.

    `counts` is zero wherever `flat` is.
    """
    padded = np.zeros(np.add(counts.shape, (2, 4)), np.float32)
    transmission = padded[1:-1, 2:-2]
    np.divide(counts, flat if flat.min() > 0 else np.maximum(flat, 1e-30), out=transmission)
    # In a cluster of spots the neighbours are bright too, so the level of air limits them.
    some = transmission[:: max(len(counts) // 64, 4)]
    brightest = np.float32(BRIGHTEST_AIR * max(float(np.quantile(some, 0.9)), 1))
    # One neighbour rules out nearly every ray.
    limit = np.minimum(padded[:-2, 2:-2], brightest)
    limit *= SPOT_RATIO
    views, columns = np.divmod(np.flatnonzero(transmission > limit), counts.shape[1])
    around = [padded[views + 1 + v, columns + 2 + c] for v, c in ((-1, 0), (1, 0), (0, -2), (0, 2))]
    expected = np.minimum(np.max(around, axis=0), brightest) * flat[views, columns]
    spots = counts[views, columns] > SPOT_RATIO * expected + SPOT_DEVIATIONS * np.sqrt(expected + 2)
    views, columns = views[spots], columns[spots]
    # No gap lets through more than air does.
    air = brightest / BRIGHTEST_AIR * flat[views, columns]
    spots = counts[views, columns] > SPOT_RATIO * air + SPOT_DEVIATIONS * np.sqrt(air + 2)
    spots |= _adds_light(counts, flat, views, columns)
    return views[spots], columns[spots]


def _adds_light(counts: Host, flat: Host, views: Host, columns: Host) -> Host:
    """Whether each ray alone has light that the views on either side lack.

    A gap seen edge-on only gathers what they have spread over the columns around it.
    """
    steps, last = np.arange(-GAP_SPREAD, GAP_SPREAD + 1), len(counts) - 1
    across = np.clip(columns[:, None, None] + steps, 0, counts.shape[1] - 1)
    # The first and last views have their one neighbour twice.
    along = (last - np.abs(last - np.abs(views[:, None, None] + [[-1], [0], [1]]))).clip(0)
    lit = flat[along, across]
    light = np.log((counts[along, across] + 0.5) / (lit + 0.5))
    added = (light[:, 1] - (light[:, 0] + light[:, 2]) / 2) * (lit > 0).all(axis=1)
    own, around = added[:, GAP_SPREAD], added * (steps != 0)
    sums = around @ (np.abs(steps)[:, None] <= steps[steps > 0])
    return (np.abs(sums).max(axis=1) < own / 2) & (np.abs(around).max(axis=1) < own / 4)
