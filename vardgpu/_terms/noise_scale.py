"""The noise's variance over Poisson's, so that a wrong gain does not set the smoothing."""

from functools import partial

import numpy as np

from .._model.problem import Problem
from .._model.sample import Sampler
from .._types import Array, Host
from .base import Fit, Term
from .statistics import CLIP, COUNTING, SAMPLE_ROWS, rounded, typical_variance

BAND = 4  # columns that are summed, to find the noise that a scintillator has spread over them
FEWEST_RAYS = 400  # for one estimate of a variance
POISSON = (0.6, 1.35)  # a noise scale between these cannot be told from 1
ABSORBED = 1.25  # about the noise's variance over that of the residuals, which the fit lowers


class NoiseScale(Term):
    name, off, rank = "noise_scale", 1.0, 1
    metavar, help = "S", "The noise's variance over Poisson's [auto]."
    note = "The noise has {:.3g} times the Poisson variance, which is allowed for."

    def review(self, fit: Fit) -> None:
        self.values.noise_scale = rounded(noise_scale(fit.residuals, fit.lines, fit.weights))


TERM = NoiseScale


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


def noise_of_counts(problem: Problem) -> float:
    """The noise scale with no fit, from how rough the counts are where they are smoothest."""

    def linearised(views: range, which: int) -> Array:
        both = problem.buffers(len(views))
        problem.likelihood.linearise(views, *both)
        return both[which]

    sampler = Sampler(problem, SAMPLE_ROWS)
    found = roughness(*(sampler.take(partial(linearised, which=k)) for k in (0, 1)))
    return 1.0 if POISSON[0] < found < POISSON[1] else rounded(found) or 1.0
