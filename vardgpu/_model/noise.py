"""The noise of the counts, measured where the object adds nothing to it.

Differences along the turn and across the detector leave little of an object, and nothing of
stripes or of a flickering beam. What they do leave is in some parts of the sinogram and not in
others. A ray is chosen by how quiet the views before and after it are, so that its own noise plays
no part in the choice.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d

from .._types import Host

CLIP = 4.0  # standard deviations beyond which a deviation is an edge or a spot, and not noise
MEDIAN_SQUARE = 0.455  # of a unit normal
BLOCK = 5  # views
BESIDE = (1, 1, 0, 1, 1), 5  # the blocks, and the number of columns, by which a ray is chosen
# Across the detector: between neighbours, which a scintillator correlates, and further apart. The
# first pair fits in a narrow margin of air, and the second leaves less of a smooth object.
DIFFERENCES = (((1, -1), (1, 0, -1)), ((1, -2, 1), (1, 0, 0, -2, 0, 0, 1)))
QUIETEST, ALIKE = 0.05, 1.5  # rays are chosen up to this factor above this quantile


@dataclass(frozen=True)
class Noise:
    """A pixel's `variance` over Poisson's, and its `correlation` with the next column.

    `error` is the variance's standard error, as a fraction of it.
    """

    variance: float = 1.0
    correlation: float = 0.0
    error: float = 1.0

    def spectrum(self, frequencies: Host | float) -> Host:
        """Its power over Poisson's, at these cycles a column, if the blur is a Gaussian's."""
        lags = np.arange(1, 8)
        waves = np.cos(2 * np.pi * np.multiply.outer(frequencies, lags))
        return self.variance * (1 + 2 * waves @ self.correlation ** (lags**2)).clip(0)

    @property
    def blur(self) -> float:
        """In pixels, of the scintillator, which spreads the shadows as it spreads their noise.

        A rough object can pass for a correlation too, but only by raising the variance.
        """
        sure = self.correlation and self.variance < 1 + 4 * self.error
        return math.sqrt(-1 / (4 * math.log(self.correlation))) if sure else 0.0

    @property
    def scale(self) -> float:
        """The variance over Poisson's of a sum of many columns, which no blur changes."""
        return float(self.spectrum(0.0))


def robust_variance(deviations: Host) -> float:
    """The mean square, without outliers such as edges and bright spots."""
    squares = np.square(deviations[np.isfinite(deviations)], dtype=float)
    if not squares.size:
        return 0.0
    variance = np.median(squares) / MEDIAN_SQUARE
    if not variance and np.mean(squares > 0) > 0.2:  # very low counts: most differences are zero
        variance = squares.mean()
    for _ in range(3):
        variance = squares[squares <= CLIP**2 * variance].mean()
    return float(variance)


def measured_noise(counts: Host, flat: Host, read_variance: float = 0.0) -> Noise | None:
    """From (view, row, column) in order of angle. None if there are too few rays, or no noise.

    An object that is rough everywhere makes it too high, and nothing makes it too low.
    """
    views, rows, columns = counts.shape
    if views < 3 or columns < 3:
        return None
    size = min(BLOCK, views)
    shape = (views // size, size, rows, columns)
    lit = np.where(flat > 0, flat, np.nan) + np.zeros(counts.shape)
    parts = counts / lit, (counts + read_variance) / lit**2
    transmission, variance = (part[: shape[0] * size].reshape(shape) for part in parts)
    transmission = np.diff(transmission, 2, axis=1)
    variance = variance[:, :-2] + 4 * variance[:, 1:-1] + variance[:, 2:]
    found = [_shown_by(pair, transmission, variance) for pair in DIFFERENCES]
    return min(filter(None, found), key=lambda n: n.scale * (1 + 2 * n.error), default=None)


def _shown_by(pair: tuple[tuple[int, ...], ...], values: Host, variance: Host) -> Noise | None:
    bends = []
    for taps in map(np.array, pair):
        summed, spread = (
            correlate1d(a, k, mode="constant", cval=np.nan)
            for a, k in ((values, taps), (variance, taps**2))
        )
        bends.append(summed / np.sqrt(np.where(spread > 0, spread, np.nan)))
    chosen = _quiet(bends[1]) & np.isfinite(bends[0] + bends[1])
    near, far = (robust_variance(some[chosen]) for some in bends)
    if not near:
        return None
    error = float(2.4 / np.sqrt(chosen.sum()))  # neighbouring differences share their rays
    if near > far * (1 - 2 * error):
        return Noise(min(near, (near + far) / 2), 0.0, error)
    correlations, kept = np.linspace(0, 0.85, 86), []
    for taps in map(np.array, pair):
        lags, products = np.arange(1 - len(taps), len(taps)), np.correlate(taps, taps, "full")
        kept.append(correlations[:, None] ** lags**2 @ products / products.max())
    best = np.argmin(np.abs(kept[0] / kept[1] - near / far))
    return Noise(far / float(kept[1][best]), float(correlations[best]), error)


def _quiet(bends: Host) -> Host:
    """(block of views, 1, row, column): where the blocks before and after are quietest."""
    power, count = (
        correlate1d(
            correlate1d(a.sum(axis=1, keepdims=True, dtype=float), BESIDE[0], 0, mode="constant"),
            np.ones(BESIDE[1]),
            mode="constant",
        )
        for a in (np.nan_to_num(bends) ** 2, np.isfinite(bends))
    )
    seen = (count > 0) & (power > 0) & np.isfinite(bends).any(axis=1, keepdims=True)
    if not seen.any():  # there is one block, or no noise
        return ~seen
    level = power / np.maximum(count, 1)
    return seen & (level <= ALIKE * np.quantile(level[seen], QUIETEST))
