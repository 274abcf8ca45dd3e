"""Faults in one row's sinogram, (view, column), with its views in order of angle.

The counts are never changed: a bad ray is left out, and a ring is corrected in the flat.
"""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import binary_dilation, binary_opening, gaussian_filter1d, uniform_filter1d

from .._types import Host
from .noise import robust_variance

COUNTING = 10  # a column with this mean count cannot read the same in every view by chance
WIDEST_STUCK = 4  # columns. A wider band that never changes is a shadow or a border
# A spot is brighter than its surroundings by this factor, and by this many standard deviations.
SPOT_RATIO, SPOT_DEVIATIONS = 1.2, 7
BRIGHTEST_AIR = 1.25  # of the usual level of air; nothing that the beam lights is brighter
GAP_SPREAD = 12  # columns on each side, over which the next view may spread a gap's light
MOST_VIEWS = 400  # that stripes are measured in; the object limits their accuracy before noise does
ARCS = 6  # the scan is cut into this many, and a stripe must show in most of them
# A single column is a stripe of its own when it stands out by this many standard deviations, plus
# this attenuation, and its neighbours mirror it to within this share.
SPIKE_DEVIATIONS, LEAST_SPIKE, SPIKE_SYMMETRY = 6, 0.01, 0.3
EDGE_DEVIATIONS = 4  # a bend this far above the stripes' is the edge of something on the axis
BREADTH = 4  # real stripes are a few columns wide, so stronger than their roughness shows
RING_DAMPING = 0.01  # stripes wider than about ten columns are left: they may be the object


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


def _medians(arc: Host) -> Host:
    """Over the views. Sorting short rows is several times as fast as `np.median`."""
    ordered = np.ascontiguousarray(arc.T)
    ordered.sort(axis=1)
    return (ordered[:, (len(arc) - 1) // 2] + ordered[:, len(arc) // 2]) / 2


def remove_stripes(counts: Host, flat: Host) -> None:
    """Puts into `flat` a pattern across the detector, whose strength drifts with the view."""
    views = len(counts)
    good = (flat[:: max(views // 64, 1)] > 0).mean(axis=0) > 0.5
    if views < 3 * ARCS or good.sum() < 16:
        return
    some = slice(None, None, -(-views // MOST_VIEWS))
    lines = np.log((flat[some] + 0.5) / (counts[some] + 0.5))
    bends = np.diff(lines if good.all() else lines[:, good], 2, axis=1)
    # The object moves from view to view and the stripes stay, so a median keeps the stripes. How
    # much the medians of different arcs disagree tells how far each column can be trusted.
    arcs = np.array([_medians(arc) for arc in np.array_split(bends, ARCS)])
    bend = np.median(arcs, axis=0)
    strengths = _strengths(arcs, bend)
    misfit = arcs - np.outer(strengths, bend)
    doubt = uniform_filter1d(np.median(misfit**2, axis=0), 3) * 4 / ARCS
    # Stripes are rougher than any object: a fourth difference has 70 times their variance.
    noise = robust_variance(np.diff(misfit[::2].mean(axis=0) - misfit[1::2].mean(axis=0), 2)) / 4
    variance = max(robust_variance(np.diff(bend, 2)) - 1.5 * noise, 0) / 70

    spikes = _spikes(bend, SPIKE_DEVIATIONS * np.sqrt(6 * variance + doubt) + LEAST_SPIKE)
    fixed, pattern = np.zeros((2, len(good)), np.float32)
    fixed[good] = spikes
    if variance:
        pattern[good] = _pattern(bend - np.diff(spikes, 2), doubt, variance * BREADTH)
    middles = (np.arange(ARCS) + 0.5) * views / ARCS
    drift = np.interp(np.arange(views), middles, strengths).astype(np.float32)
    lines = np.outer(drift, -pattern)
    lines -= fixed
    flat *= np.exp(lines, out=lines)


def _strengths(arcs: Host, bend: Host) -> Host:
    """(arc,): how much of the usual pattern each arc shows."""
    marked = np.abs(bend) > np.median(np.abs(bend))
    if not marked.any():
        return np.ones(len(arcs))
    return np.median(arcs[:, marked] / bend[marked], axis=1).clip(0, 2)


def _pattern(bend: Host, doubt: Host, variance: float) -> Host:
    """The stripes of that variance whose second difference is `bend`, give or take `doubt`."""
    # Smooth curvature is the object's, and a large bend is the edge of something on the axis.
    doubt = doubt + 10 * gaussian_filter1d(bend, 3) ** 2 + RING_DAMPING * variance
    trust = variance / doubt
    trust[
        binary_dilation(np.abs(bend) > EDGE_DEVIATIONS * np.sqrt(6 * variance + doubt), np.ones(5))
    ] = 0
    bands = np.zeros((3, len(bend) + 2))
    for k, products in enumerate(([1], [-2, -2], [1, 4, 1])):
        bands[k, 2 - k :] = np.convolve(trust, products)
    bands[2] += 1
    return solveh_banded(bands, np.convolve(trust * bend, [1, -2, 1]))


def _spikes(bend: Host, least: Host) -> Host:
    """Single columns that stand out: their second difference is (a, −2a, a)."""
    padded = np.pad(bend, 1)
    height = -bend / 2
    uneven = np.maximum(np.abs(padded[:-2] - height), np.abs(padded[2:] - height))
    alone = uneven < SPIKE_SYMMETRY * np.abs(height)
    return np.pad(np.where(alone & (np.abs(bend) > least), height, 0), 1)
