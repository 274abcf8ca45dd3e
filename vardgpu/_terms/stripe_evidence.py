"""What sampled residuals say about the pixels' gains. Arrays are (view, row, column)."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from .._types import Host
from .statistics import CLIP, COUNTING, DEVIATIONS, MEDIAN_SQUARE

FEWEST_PIXELS = 24
MIRRORED = 3.0  # what two sides share over how they differ, in variance; for stripes it is about 1
AIR = 0.05  # the longest line integral of a pixel that sees nothing
FEWEST_BRIGHT, BRIGHT_SHARE, UNEVEN = 3, 0.1, 0.25
STRIPE_LAG = 6  # columns between the pixels that are compared, so that wide stripes count too
# A voxel's own error at an edge is under this share of the step in attenuation between two pixels.
EDGE_ERROR = 0.25
# On a plain slope it is under the first share. A typical pixel's stripe passes that and the noise
# by the second, in variance.
SLOPE_ERROR, MOST_PIXELS = 0.03, 3.0
# A lone stripe's side is a step of at least this size, and this many standard errors.
LEAST_STEP, STEP_DEVIATIONS = 0.01, 6.0
# Over that step: the least that the fit leaves, and the most in the next column or across the axis.
UNFITTED, NEXT_COLUMN, ACROSS_AXIS = 0.1, 0.3, 0.4
STEADY = 3.0  # a rim's step varies between views by more than this times most columns' do
MIRROR_WIDTH = 11  # columns, since an object is never quite centred


def without_rings(seen: Host, curvature: Host, lines: Host, mirrors: Host) -> Host:
    """`seen`; or, if its two sides are mirror images, only how they differ, at the same variance.

    Where the prior rounds an edge that circles the axis, the misfit looks like stripes. But a
    detector's two sides have nothing in common. Columns that see only air are left as they are.

    Args:
        seen, curvature: (row, column), each pixel's best offset, and its Poisson precision.
        mirrors: (column,), the place across the axis; NaN if that is off the detector.
    """
    shadow = maximum_filter1d(lines.max(axis=(0, 1)), 2 * STRIPE_LAG + 1) > AIR
    both, columns = shadow & np.isfinite(mirrors), np.arange(seen.shape[1])
    if both.sum() < max(FEWEST_PIXELS, shadow.sum() / 2):
        return seen
    other = np.array([np.interp(mirrors[both], columns, row) for row in seen])
    even, odd = (
        np.sum(curvature[:, both] * (seen[:, both] + sign * other) ** 2) for sign in (1, -1)
    )
    if even <= MIRRORED * odd:
        return seen
    uneven = seen.copy()
    uneven[:, both] = (seen[:, both] - other) / np.sqrt(2)
    return uneven


def stripe_spread(seen: Host, curvature: Host, lines: Host, noise: float, *, calm: bool) -> float:
    """The standard deviation of the pixels' gains, or 0 if the data does not show one.

    Args:
        seen, curvature: (row, column), each pixel's best offset, and its Poisson precision.
        calm: no outlier is disturbing the fit.
    """
    steps = np.abs(np.gradient(lines.mean(axis=0), axis=1)) if seen.shape[1] > 1 else 0 * seen
    usable = np.minimum(curvature[:, STRIPE_LAG:], curvature[:, :-STRIPE_LAG]) > COUNTING
    if usable.sum() < FEWEST_PIXELS:
        return 0.0
    gaps = (seen[:, STRIPE_LAG:] - seen[:, :-STRIPE_LAG])[usable]

    def doubt_with(edge_error: float) -> Host:
        variance = noise / np.maximum(curvature, 1e-9) + (edge_error * steps) ** 2
        return (variance[:, STRIPE_LAG:] + variance[:, :-STRIPE_LAG])[usable]

    # Most pixels are at no edge, so stripes in most of them need no allowance for one.
    doubt = doubt_with(SLOPE_ERROR)
    if not calm or np.median(gaps**2 / doubt) < MOST_PIXELS * MEDIAN_SQUARE:
        doubt = doubt_with(EDGE_ERROR)
        if np.mean(gaps**2 / doubt) < 1 + DEVIATIONS * np.sqrt(3 / len(gaps)):
            return 0.0
    spread = np.median(doubt)
    for _ in range(20):  # the most likely variance, in which a few bad pixels count for little
        total = doubt + spread
        excess = np.minimum(gaps**2, CLIP**2 / 2 * total) - doubt
        spread = max(np.average(excess, weights=total**-2), np.median(doubt) / 4)
    return float(np.sqrt(spread / 2))


def spread_in_air(seen: Host, curvature: Host, lines: Host, noise: float) -> float:
    """The same, from pixels that stay brighter than their flat, as no object can make them.

    The image takes up nearly all of a wide stripe, so this may be the only sign of one.
    """
    nearby = maximum_filter1d(lines.max(axis=0), 3, axis=1)  # beside the object, a fringe is bright
    air = (nearby < AIR) & (curvature > COUNTING)
    level = (lines.mean(axis=0) + seen)[air]
    bright = level[level < -DEVIATIONS * np.sqrt(noise / curvature[air])]
    if len(bright) < max(FEWEST_BRIGHT, BRIGHT_SHARE * len(level)):
        return 0.0
    spread = float(np.sqrt(np.mean(bright**2)))
    if spread > AIR:  # a phase fringe, and no gain
        return 0.0
    # Air that is all as bright has a wrong flat, and no stripes.
    return spread * bool(level.var() - np.mean(noise / curvature[air]) > (UNEVEN * spread) ** 2)


def lone_stripe(residuals: Host, lines: Host, weights: Host, mirrors: Host) -> float:
    """The largest step in gain that stays between two columns through most views; or 0.

    A few bad columns hardly move the spread, and the image takes up most of them.
    """
    views, _, columns = lines.shape
    if columns < FEWEST_PIXELS:
        return 0.0
    misfit = np.diff(-residuals / np.sqrt(np.maximum(weights, COUNTING)))
    steps = np.diff(lines) + misfit
    lasting = np.median(steps, axis=0)
    jumps = lasting - median_filter(lasting, (1, 5), mode="nearest")
    sizes, signs, padded = np.abs(jumps), np.sign(jumps), np.pad(jumps, ((0, 0), (1, 1)))

    by_counts = 2 / np.maximum(weights.mean(axis=0)[:, 1:], 1e-9)
    variance = np.maximum(np.median((steps - lasting) ** 2, axis=0) / MEDIAN_SQUARE, by_counts)
    error = np.sqrt(np.pi / 2 * variance / views)  # of a median
    places = np.minimum(mirrors[1:], mirrors[:-1])
    opposite = np.nan_to_num(places).round().astype(int).clip(0, columns - 2)
    across = maximum_filter1d(sizes, MIRROR_WIDTH, axis=1)[:, opposite]
    found = (
        (sizes > np.maximum(STEP_DEVIATIONS * error, LEAST_STEP))
        & (signs * np.median(misfit, axis=0) > UNFITTED * sizes)
        & (np.maximum(signs * padded[:, 2:], signs * padded[:, :-2]) < NEXT_COLUMN * sizes)
        & (across < ACROSS_AXIS * sizes)
        & (variance < STEADY * np.quantile(variance, 0.75, axis=1, keepdims=True))
        & np.isfinite(places)  # with no other side, a stripe cannot be told from a rim
    )
    return float(sizes[found].max(initial=0))
