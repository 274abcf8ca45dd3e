"""A start from FBP. The solver's own steps find fine detail more slowly the wider the grid is."""

from .._geometry.base import Geometry, optics_of
from .._geometry.coverage import views_per_voxel
from .._geometry.plan import Plan
from .._operators.fbp import FilteredBack, is_circular
from .._operators.filters import smoothed
from .problem import Problem

# The prior would keep FBP's streaks and noise as edges, so they are smoothed away first.
STREAKS = 0.4  # voxels of smoothing, for each voxel of the grid's side over the number of views
WIDEST = 8.0
NARROW = 320  # voxels; on a grid no wider, this start saves only the pass that it costs


def pays(geometry: Geometry, plan: Plan) -> bool:
    wide = max(plan.working.shape[-2:]) > NARROW
    return wide and is_circular(optics_of(geometry)) and not plan.misses_angles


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
        backend.launch(
            "fill_absent", lines.size, out=lines, columns=columns, rows=rows, **data.rays(views)
        )
        inverse.add(views, lines, problem.mean)
    scale = len(data.views) / len(problem.views) / plan.reference
    sparseness = problem.mean.shape[1] / views_per_voxel(optics_of(geometry))
    width = min(max(STREAKS * sparseness, max(plan.snr, 1e-3) ** -0.5), WIDEST)
    image = smoothed(backend, problem.mean, (width, 0), problem.gradient, problem.mean)[0]
    backend.combine(problem.mean, image, scale)
    backend.power(problem.mean, problem.mean, 1)
    problem.projector.mask(problem.mean)
    problem.limits.confine(backend, problem.mean)
    problem.spend(problem.views, 0.5)
