"""The one judge: what was learned is kept as far as evidence that it was not fitted to supports it.

Each term brings a gain and its standard error, from something that no object could have made.
"""

import math

import numpy as np
import scipy.fft

from .._model.likelihood import ScannerLikelihood
from .._model.noise import Noise
from .._model.problem import Problem
from .._model.sample import Sampler
from .._types import Host

DOUBTED = 3.0  # standard errors, below which nothing is kept
ROWS = 8  # of the unseen views, that are scored
RUNS = 32  # of neighbouring pixels in a view, which are scored apart


def support(gain: Host | float, error: Host | float, doubted: float = DOUBTED) -> Host:
    """The fraction of a term to keep, from 0 to 1.

    It rises smoothly, so that a small change in the data makes a small change in the image.
    """
    deviations = np.maximum(gain, 0) / np.maximum(error, 1e-30)
    return 1 - (doubted / np.maximum(deviations, doubted)) ** 2


def gain_over(baseline: Host, scores: Host) -> tuple[float, float]:
    """By how much `scores` are lower, and the standard error of that."""
    gains = baseline - scores
    return float(gains.mean()), float(gains.std() / np.sqrt(gains.size))


def unseen_residuals(problem: Problem, unseen: range) -> tuple[Host, Host]:
    """(view, row, column): the standardised residuals, and the precision of the line integrals.

    The `lines` of these views must be up to date.
    """
    assert isinstance(problem.likelihood, ScannerLikelihood)
    sampler, residuals, precision = Sampler(problem, ROWS), [], []
    for views in problem.projector.batches(unseen):
        residuals.append(sampler.pick(problem.residuals(views)))
        precision.append(sampler.pick(problem.likelihood.curvature(len(views))))
    return np.concatenate(residuals), np.concatenate(precision)


def image_errors(residuals: Host, precision: Host) -> Host:
    """The image's squared error as each run of pixels sees it, noise included.

    A view samples the error's spectrum along one line, which stands for a wedge whose area grows
    with the frequency. So the residuals are weighed by the ramp. Rivals must share one `precision`,
    or the brighter would gain by its own.
    """
    columns = residuals.shape[2]
    frequencies = np.arange(columns) / (2 * columns)
    # The finest detail is the voxels' own misfit, and no error of their values.
    response = np.sqrt(frequencies) * np.cos(np.pi * frequencies)
    gaps = scipy.fft.idct(response * scipy.fft.dct(residuals / np.sqrt(precision + 1)))
    starts = np.unique(np.arange(RUNS) * columns // RUNS)
    return np.add.reduceat(np.mean(gaps**2, axis=1), starts, axis=1).ravel()


def squared_error(residuals: Host, precision: Host, noise: Noise) -> list[float]:
    """The integral of the image's squared error over a slice; its standard error; and the noise's
    share, which has been taken from it."""
    columns = residuals.shape[2]
    frequencies = np.arange(columns) / (2 * columns)
    # Half of what lies near the finest detail is the voxels' own misfit.
    weights = np.pi * frequencies * np.cos(np.pi * frequencies)
    seen = scipy.fft.dct(residuals / np.sqrt(precision + 1), norm="ortho") ** 2 @ weights
    variances = (residuals != 0) * precision / (precision + 1) ** 2
    weights = weights * noise.spectrum(frequencies)
    share = float(variances.sum(axis=2).mean() * weights.mean())
    chance = 2 * np.mean(variances**2) * np.sum(weights**2) / seen.size
    return [float(seen.mean()) - share, math.hypot(math.sqrt(chance), noise.error * share), share]
