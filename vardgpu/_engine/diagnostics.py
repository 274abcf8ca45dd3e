"""How well a solution fits its counts."""

import math
from typing import Any

import numpy as np

from .._model.problem import Evaluation, Problem

RESIDUAL_EDGES = np.linspace(-6, 6, 49)  # of the histogram, in standard deviations
RESIDUALS_SHOWN = 50_000


def fit_of(problem: Problem, evaluation: Evaluation) -> dict[str, Any]:
    """`Result.fit`. The histogram is of a few views, so that little has to leave the device."""
    wanted = -(-RESIDUALS_SHOWN // math.prod(problem.projector.view_shape))
    views = problem.views[: min(wanted, problem.projector.batch, -(-len(problem.views) // 16))]
    residuals = problem.backend.download(problem.standardised_residuals(views))
    counts = np.histogram(residuals[residuals != 0].clip(-5.9, 5.9), RESIDUAL_EDGES)[0]
    return {
        "chi_square": evaluation.chi_square / max(problem.data.totals.rays, 1),
        "edges": RESIDUAL_EDGES.tolist(),
        "density": (counts / max(counts.sum(), 1) / np.diff(RESIDUAL_EDGES)).tolist(),
    }
