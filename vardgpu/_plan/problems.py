"""Puts the model together for one piece of a scan, on one device."""

import functools
from dataclasses import replace

import numpy as np

from .._backends.base import Backend
from .._geometry.base import Geometry, optics_of
from .._geometry.coverage import pixel_on_axis, views_for_subsets
from .._geometry.grid import Grid, lattice_of
from .._geometry.plan import Plan
from .._geometry.stand_in import stand_in
from .._model.first_guess import pays, start_from_fbp
from .._model.ledger import Ledger
from .._model.likelihood import Likelihood, ScannerLikelihood, Terms
from .._model.limits import UNBOUNDED, Limits
from .._model.measurements import Measurements, view_order
from .._model.penalties import AxesPenalty, EdgePenalty, Penalty, reweighted_penalty
from .._model.problem import Problem
from .._operators.sources import ArraySource, Source
from .._operators.views import ViewProjector
from .._operators.warped import WarpedProjector
from .._solvers.fast import ABREAST, BRISK, PATIENT, THOROUGH, FastSolver, Schedule, subset_count
from .._terms.edges import set_edges
from .._terms.search import FIRST_STRENGTH
from .._types import Host, PathLike
from .settings import TERMS, Settings

FINE_STRENGTH = 1.3
USUAL_SIDE = 640  # voxels


def build_problem(
    backend: Backend,
    source: Source,
    plan: Plan,
    settings: Settings,
    ledger: Ledger,
    spill: PathLike | None = None,
) -> Problem:
    """`spill` is a folder from which to stream the rays, in place of keeping them on the device.

    An array of `scatter` is (view, row, column) for this source, where an axis of 1 broadcasts.
    """
    projector = build_projector(backend, source.geometry, plan.working, plan, settings)
    data = Measurements(backend, source, projector.batch, spill)
    variational = settings.method == "vard"
    likelihood = Likelihood(data)
    if settings.models_scanner:
        likelihood = _scanner_likelihood(data, source.geometry, plan, settings)
    penalty = _penalty(backend, plan.working, settings)
    problem = Problem(data, likelihood, projector, penalty, ledger, variational=variational)
    problem.snr = plan.snr
    problem.limits = Limits(
        settings.mask and backend.upload(settings.mask.working(plan)),
        min((settings.max_attenuation or np.inf) / plan.reference, UNBOUNDED),
    )
    if isinstance(penalty, AxesPenalty):
        penalty.ghosts = settings.departures.mirrors_end_slices
    if variational:
        smooth = settings.term("edges") != "sharp"
        # A finer grid has more differences along each edge, so each counts for less.
        first = FINE_STRENGTH if smooth and settings.oversample > 1 else FIRST_STRENGTH[smooth]
        problem.strength = first if settings.strength == "auto" else settings.strength
        set_edges(problem, smooth)
    if settings.departures.inflates_variance:
        problem.inflation = settings.oversample**2
    if settings.learns and pays(source.geometry, plan):
        problem.first_guess = functools.partial(start_from_fbp, geometry=source.geometry, plan=plan)
    for term in settings.terms_on:
        term.attach(problem, source.geometry, settings.term(term.name))
    return problem


def schedule_for(settings: Settings, plan: Plan | None) -> Schedule:
    """With no plan, for a solve that is only a sketch or a search."""
    if not settings.departures.stops_early:
        return THOROUGH
    if plan and plan.misses_angles:
        return PATIENT
    schedule = ABREAST if plan and not settings.unknown else BRISK
    # A step moves fine detail less on a wider grid, so there a small change says less.
    width = max(plan.working.shape[-2:]) / USUAL_SIDE if plan else 1
    if width <= 1:
        return schedule
    steps = THOROUGH.steps if width > 3 else schedule.steps
    return replace(schedule, steps=steps, tolerance=schedule.tolerance / width**0.5)


def subsets_for(geometry: Geometry, settings: Settings, schedule: Schedule) -> int:
    views = views_for_subsets(optics_of(geometry), learning=settings.learns)
    return subset_count(views, schedule.steps)


def build_solver(
    problem: Problem, geometry: Geometry, settings: Settings, plan: Plan | None = None
) -> FastSolver:
    schedule = schedule_for(settings, plan)
    return FastSolver(problem, subsets_for(geometry, settings, schedule), schedule)


def _scanner_likelihood(
    data: Measurements, geometry: Geometry, plan: Plan, settings: Settings
) -> ScannerLikelihood:
    values = {k: TERMS[k].off if k in settings.unknown else settings.term(k) for k in TERMS}
    terms, scatter = Terms(**values), None
    if isinstance(values["scatter"], np.ndarray):
        scatter = data.store_of(ArraySource(values["scatter"], np.ones((1, 1, 1)), geometry))
        terms.scatter = 0.0
    width = min(lattice_of(plan.working).sides[1:]) / pixel_on_axis(optics_of(geometry))
    return ScannerLikelihood(data, terms, width, scatter)


def build_projector(
    backend: Backend,
    geometry: Geometry,
    grid: Grid,
    plan: Plan,
    settings: Settings,
    order: Host | None = None,
) -> ViewProjector:
    """In the solvers' unit of attenuation and their order of views."""
    order = view_order(geometry)[0] if order is None else order
    if settings.warps and (upright := stand_in(geometry, grid)):
        return WarpedProjector(backend, geometry, upright, grid, scale=plan.reference, order=order)
    return ViewProjector(
        backend,
        geometry,
        grid,
        scale=plan.reference,
        wide=settings.oversample > 1,
        order=order,
    )


def _penalty(backend: Backend, grid: Grid, settings: Settings) -> Penalty | None:
    if settings.method == "map":
        assert settings.beta
        assert settings.delta
        return EdgePenalty(backend, grid, settings.prior, settings.beta, settings.delta)
    if settings.method in ("vard", "reweighted-l2"):
        return reweighted_penalty(backend, grid, settings.prior, settings.epsilon or 0)
    return None
