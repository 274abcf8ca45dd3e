"""A start from FBP. The solver's own steps find fine detail more slowly the wider the grid is."""

from .._geometry.base import Geometry, optics_of
from .._geometry.plan import Plan
from .._operators.fbp import FilteredBack
from .._operators.filters import smoothed
from .problem import Problem
import numpy as np
from .._geometry.coverage import views_per_voxel
A,B=.4,1.
PASSES = 0.5


def start_from_fbp(problem: Problem, geometry: Geometry, plan: Plan) -> None:
    """Fills the mean from `lines`, which hold the line integrals that the counts give."""
    backend, data = problem.backend, problem.data
    assert problem.lines
    inverse = FilteredBack(
        backend, geometry, plan.working, "cosine", truncated=plan.truncated, order=data.order
    )
    columns, rows = data.view_shape
    for views in problem.projector.batches(problem.views):
        lines = problem.rays[: len(views)]
        backend.combine(lines, problem.lines.get(views))
        backend.launch("fill_absent", lines.size, out=lines, columns=columns, rows=rows, **data.rays(views))
        inverse.add(views, lines, problem.mean)
    scale = len(data.views) / len(problem.views) / plan.reference
    width = max(A*problem.mean.shape[1]/views_per_voxel(optics_of(geometry)), B/max(plan.snr,1e-3)**.5)
    image = smoothed(backend, problem.mean, (min(width,8), 0), problem.gradient, problem.mean)[0]
    backend.combine(problem.mean, image, scale)
    backend.power(problem.mean, problem.mean, 1)
    problem.projector.mask(problem.mean)
    problem.spend(problem.views, PASSES)
