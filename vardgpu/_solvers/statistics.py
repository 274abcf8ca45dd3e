"""What sampled residuals say about the noise and the edges. Arrays are (view, row, column)."""

import numpy as np

from .._types import Host

MEDIAN_SQUARE = 0.455  # of a unit normal
COUNTING = 3.0  # rays that expect fewer counts are too far from Gaussian to measure noise by
CLIP = 6.0  # standard deviations; what lies beyond is an outlier, and not noise
BAND = 4  # columns that are summed, to find the noise that a scintillator has spread over them
FEWEST_RAYS = 400  # for one estimate of a variance
POISSON = (0.6, 1.35)  # a noise scale between these cannot be told from 1
ABSORBED = 1.25  # about the noise's variance over that of the residuals, which the fit lowers
DEVIATIONS = 5.0  # by which a pattern must stand above chance
# Columns apart, and the correlation of signs that is not chance. The voxels' own error rings, and
# so cancels over several lags.
STRUCTURE_LAGS, STRUCTURE = (4, 5, 6, 7), 0.035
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
    return bool(products.sum() > max(STRUCTURE * count, DEVIATIONS * np.sqrt(count)))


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
