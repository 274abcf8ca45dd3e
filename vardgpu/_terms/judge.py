"""The one judge: what was learned is kept as far as evidence that it was not fitted to supports it.

Each term brings a gain and its standard error, from something that no object could have made.
"""

import numpy as np
import scipy.fft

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


def unseen_scores(problem: Problem, unseen: range) -> tuple[Host, float]:
    """The image's squared error as each run of these views sees it, noise included; and the mean
    squared residual. Their `lines` must be up to date.

    A view samples the error's spectrum along one line, which stands for a wedge whose area grows
    with the frequency. So the residuals are weighed by the ramp.
    """
    sampler, squares = Sampler(problem, ROWS), []
    for views in problem.projector.batches(unseen):
        residuals = sampler.pick(problem.residuals(views))
        gaps = residuals / np.sqrt(sampler.pick(problem.likelihood.curvature(len(views))) + 1) if MODE&1 else residuals
        ramp = (np.arange(gaps.shape[2]) / (2 * gaps.shape[2])) ** 0.5
        ramp = ramp*np.cos(np.pi*ramp**2)**(MODE>>2)
        if MODE&2: gaps = scipy.fft.idct(ramp * scipy.fft.dct(gaps))
        squares.append((gaps**2, residuals**2))
    errors, misfit = (np.concatenate(parts) for parts in zip(*squares, strict=True))
    starts = np.unique(np.arange(RUNS) * errors.shape[2] // RUNS)
    return np.add.reduceat(errors.mean(axis=1), starts, axis=1).ravel(), float(misfit.mean())
MODE=3
