"""The one judge: what was learned is kept as far as evidence that it was not fitted to supports it.

Each term brings a gain and its standard error, from something that no object could have made.
"""

import numpy as np

from .._model.problem import Problem
from .._types import Host

DOUBTED = 3.0  # standard errors, below which nothing is kept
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


def unseen_scores(problem: Problem, unseen: range) -> Host:
    """The mean squared residual in each run of these views, whose `lines` must be up to date."""
    backend, run = problem.backend, max(problem.data.pixels // RUNS, 1)
    parts = []
    for views in problem.projector.batches(unseen):
        squares, sums = problem.buffers(len(views))
        backend.multiply(squares, problem.residuals(views), squares)
        count = len(views) * (problem.data.pixels // run)
        backend.launch(
            "sum_axis", count, out=sums, x=squares, stride_kept=run, stride=1, length=run
        )
        parts.append(np.array(backend.download(sums.reshape(-1)[:count]), float))
    return np.concatenate(parts) / run
