"""Puts the model together for one piece of a scan, on one device."""

from .._backends.base import Backend
from .._geometry.base import Geometry
from .._geometry.grid import Grid
from .._model.ledger import Ledger
from .._model.measurements import Measurements, view_order
from .._model.penalties import EdgePenalty, Penalty, reweighted_penalty
from .._model.problem import Problem
from .._operators.sources import Source
from .._operators.views import ViewProjector
from .._types import PathLike
from .plan import Plan
from .settings import Settings


def build_problem(
    backend: Backend,
    source: Source,
    plan: Plan,
    settings: Settings,
    ledger: Ledger,
    spill: PathLike | None = None,
) -> Problem:
    """`spill` is a folder from which to stream the rays, in place of keeping them on the device."""
    projector = build_projector(backend, source.geometry, plan.working, plan, settings)
    data = Measurements(backend, source, projector.batch, spill)
    variational = settings.method == "vard"
    penalty = _penalty(backend, plan.working, settings)
    problem = Problem(data, projector, penalty, ledger, variational=variational)
    if variational and settings.strength != "auto":
        problem.strength = settings.strength
    if variational and settings.strength != 1:
        # A fine voxel alone is barely seen, and so wide a variance would blunt the prior.
        problem.inflation = settings.oversample**2
    return problem


def build_projector(
    backend: Backend, geometry: Geometry, grid: Grid, plan: Plan, settings: Settings
) -> ViewProjector:
    """In the solvers' unit of attenuation and their order of views."""
    return ViewProjector(
        backend,
        geometry,
        grid,
        scale=plan.reference,
        wide=settings.oversample > 1,
        order=view_order(geometry)[0],
    )


def _penalty(backend: Backend, grid: Grid, settings: Settings) -> Penalty | None:
    if settings.method == "map":
        assert settings.beta
        assert settings.delta
        return EdgePenalty(backend, grid, settings.prior, settings.beta, settings.delta)
    if settings.method in ("vard", "reweighted-l2"):
        return reweighted_penalty(backend, grid, settings.prior, settings.epsilon or 0)
    return None
