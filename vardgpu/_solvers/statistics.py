"""What sampled residuals say about the noise and the detector. Arrays are (view, row, column)."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._types import Host

MEDIAN_SQUARE = 0.455  # of a unit normal
COUNTING = 3.0  # rays that expect fewer counts are too far from Gaussian to measure noise by
CLIP = 6.0  # standard deviations; what lies beyond is an outlier, and not noise
BAND = 4  # columns that are summed, to find the noise that a scintillator has spread over them
FEWEST_RAYS = 400  # for one estimate of a variance
POISSON = (0.6, 1.35)  # a noise scale between these cannot be told from 1
ABSORBED = 1.25  # about the noise's variance over that of the residuals, which the fit lowers
STRIPE_DEVIATIONS = 5.0  # by which the pixels' gains must stand above their noise
# Columns apart, and the correlation of signs that is not chance. The voxels' own error rings, and
# so cancels over several lags.
STRUCTURE_LAGS, STRUCTURE = (4, 5, 6, 7), 0.035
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
CLEAR_EDGE = 5  # standard deviations; across a lower step the prior decides how sharp it is
# A real edge falls anywhere in a voxel, so about this share of edges have one that is 30% to 70%
# full. An object that is made of whole voxels has under a quarter as many.
HALF_FULL, FEWEST_EDGES = 0.4, 8


def typical_variance(residuals: Host, weights: Host) -> float:
    """From the median, so outliers do not count."""
    values = residuals[weights > COUNTING]
    return float(np.median(values**2) / MEDIAN_SQUARE) if values.size else 1.0


def noise_scale(residuals: Host, lines: Host, weights: Host) -> float:
    """The variance over Poisson's of all that the model does not fit."""
    usable = weights > COUNTING
    if usable.sum() < FEWEST_RAYS:
        return 1.0
    limit = CLIP * np.sqrt(max(typical_variance(residuals, weights), 1e-6))
    limit = max(limit, np.quantile(np.abs(residuals[usable]), 0.999))
    values = np.where(usable, residuals.clip(-limit, limit), 0)
    fitted = max(float(np.mean(values[usable] ** 2)), _band_variance(values, usable))
    ceiling = roughness(lines - residuals / np.sqrt(np.maximum(weights, COUNTING)), weights)
    found = max(fitted, min(ceiling, max(1.0, ABSORBED * fitted)))
    return 1.0 if POISSON[0] < found < POISSON[1] or fitted < POISSON[1] <= found else found


def _band_variance(values: Host, usable: Host) -> float:
    """Of the difference between two neighbouring bands of columns, less its sampling error."""
    shape = (*values.shape[:2], values.shape[2] // (2 * BAND), 2, BAND)
    sums, counts = (
        a[..., : shape[2] * 2 * BAND].reshape(shape).sum(axis=-1) for a in (values, usable)
    )
    if counts.sum() < FEWEST_RAYS:
        return 0.0
    variance = np.sum(np.diff(sums) ** 2) / counts.sum()
    return float(variance * (1 - 2 * np.sqrt(4 * BAND / counts.sum())))


def roughness(measured: Host, weights: Host) -> float:
    """The counts' own variance where they are smoothest. The object can only add to it."""
    least = np.minimum(np.minimum(weights[..., :-2], weights[..., 2:]), weights[..., 1:-1])
    bends = np.diff(measured, 2) * np.sqrt(least / 6)
    parts = int(np.clip(np.sum(least > COUNTING) // FEWEST_RAYS, 1, min(8, max(bends.shape[2], 1))))
    pairs = zip(*(np.array_split(a, parts, axis=2) for a in (bends, least)), strict=True)
    return min(typical_variance(*pair) for pair in pairs)


def is_structured(residuals: Host) -> bool:
    """Whether residuals a few columns apart agree, as neither noise nor the voxels' error does."""
    signs = np.sign(residuals - residuals.mean(axis=0)) * (residuals != 0)
    products = np.concatenate([signs[..., k:] * signs[..., :-k] for k in STRUCTURE_LAGS], axis=2)
    count = np.count_nonzero(products)
    return bool(products.sum() > max(STRUCTURE * count, STRIPE_DEVIATIONS * np.sqrt(count)))


def without_rings(seen: Host, curvature: Host, mirrors: Host) -> Host:
    """`seen`; or, if its two sides are mirror images, only how they differ, at the same variance.

    Where the prior rounds an edge that circles the axis, the misfit looks like stripes. But a
    detector's two sides have nothing in common.

    Args:
        seen, curvature: (row, column), each pixel's best offset, and its Poisson precision.
        mirrors: (column,), the place across the axis; NaN if that is off the detector.
    """
    both, columns = np.isfinite(mirrors), np.arange(seen.shape[1])
    if both.sum() < max(FEWEST_PIXELS, len(both) / 2):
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
        if np.mean(gaps**2 / doubt) < 1 + STRIPE_DEVIATIONS * np.sqrt(3 / len(gaps)):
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
    bright = level[level < -STRIPE_DEVIATIONS * np.sqrt(noise / curvature[air])]
    if len(bright) < max(FEWEST_BRIGHT, BRIGHT_SHARE * len(level)):
        return 0.0
    spread = float(np.sqrt(np.mean(bright**2)))
    if spread > AIR:  # a phase fringe, and no gain
        return 0.0
    # Air that is all as bright has a wrong flat, and no stripes.
    return spread * bool(level.var() - np.mean(noise / curvature[air]) > (UNEVEN * spread) ** 2)


def is_blocky(image: Host, variance: Host) -> bool:
    """Whether a slice's edges lie between its voxels, as a simulation's may. Arrays are (y, x)."""
    fills, noise = [], np.sqrt(variance.max())
    for values in (image, image.T):
        rise = values[:, 2:] - values[:, :-2]
        step, padded = np.abs(rise), np.pad(np.abs(rise), ((0, 0), (1, 1)))
        least = max(CLEAR_EDGE * noise, 0.2 * step.max(initial=0))
        edges = (step > least) & (step >= padded[:, :-2]) & (step > padded[:, 2:])
        fills.append(np.diff(values)[:, :-1][edges] / rise[edges])
    half_full = np.abs(np.concatenate(fills) - 0.5) < 0.2
    return half_full.size >= FEWEST_EDGES and bool(half_full.mean() < HALF_FULL / 4)
