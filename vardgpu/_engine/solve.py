"""The second step: one piece of a scan, solved on one device."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.base import Backend
from .._errors import InputError
from .._geometry.base import Geometry, optics_of, replaced
from .._geometry.coverage import views_per_voxel
from .._geometry.grid import Grid, lattice_of
from .._model.ledger import Ledger, Stop
from .._model.penalties import stored_matrix, stored_order
from .._model.problem import Problem
from .._operators.fbp import filtered_back_projection
from .._operators.sources import Source
from .._solvers.fast import FastSolver
from .._solvers.paper import PaperSolver
from .._solvers.sbl import STACKED_PROBES, SblSolver, probe_vectors
from .._solvers.strength import choose_strength
from .._store.record import IMAGES, Record
from .._types import Array, PathLike
from .diagnostics import fit_of
from .images import Images
from .plan import Plan
from .problems import build_problem, build_projector
from .resume import Checkpoint, restore_state, save_state
from .settings import Settings
from .survey import Survey
from .uncertainty import calibrated_variance


@dataclass(frozen=True)
class Oversight:
    """How a caller follows a solve, and where the solve may keep things.

    Attributes:
        on_evaluation: is given the ledger and a function that makes the image as it stands, after
            each full pass that is kept. A result of True ends the run.
        on_work: is given the passes done so far.
        spill: a folder from which to stream the rays, in place of keeping them on the device.
        spent: passes that count against `max_passes` before the solve begins.
    """

    on_evaluation: Callable[[Ledger, Callable[[], Array]], object] | None = None
    on_work: Callable[[float], object] | None = None
    checkpoint: Checkpoint | None = None
    spill: PathLike | None = None
    spent: float = 0.0


def solve(backend: Backend, source: Source, found: Survey, oversight: Oversight) -> Record:
    """`source` is the surveyed scan, or a slab of it. The images stay on the device."""
    plan, settings, geometry = found.plan, found.settings, source.geometry
    if geometry.rows != found.geometry.rows:
        plan = plan.for_slab(geometry.rows or 1)
    images = Images(backend, plan)
    fields: dict[str, Any] = {"geometry": geometry, "grid": plan.grid, "device": backend.name}
    piece = Record(mean=None, settings=settings.describe(), **fields)
    if settings.method == "fbp":
        assert settings.filter
        volume = filtered_back_projection(
            backend, source, plan.grid, settings.filter, truncated=plan.truncated
        )
        piece.mean = images.deliver(images.cropped(volume), 1.0)
        return piece

    ledger = Ledger(settings.max_passes or math.inf, oversight.on_work, oversight.spent)
    problem = build_problem(backend, source, plan, settings, ledger, oversight.spill)
    if settings.method == "sbl":
        solver = _sbl_solver(problem, geometry, plan, settings)
        solver.run()
        piece.converged = solver.converged
        piece.gamma = images.gamma(solver.weights)
        piece.std = images.std(images.cropped(solver.variance))
    else:
        _minimise(problem, piece, images, settings, oversight)
        _add_posterior(problem, piece, images, settings)
    piece.mean = images.mean(problem.mean)
    piece.passes = math.ceil(ledger.passes - 1e-6)
    piece.objective_passes, piece.objective = np.reshape(ledger.history, (-1, 2)).T
    piece.settings["reference_attenuation"] = plan.reference
    if any(plan.margins):
        piece.estimates["padding"] = list(plan.margins)
    return piece


def download(backend: Backend, piece: Record) -> None:
    for name in IMAGES:
        if getattr(piece, name) is not None:
            setattr(piece, name, backend.download(getattr(piece, name)))


def _minimise(
    problem: Problem, piece: Record, images: Images, settings: Settings, oversight: Oversight
) -> None:
    """Runs the solver. Its volumes are freed on return, which makes room for the result's."""
    solver: FastSolver | PaperSolver
    if settings.solver == "paper":
        solver = PaperSolver(problem)
    else:
        solver = FastSolver(problem, views_per_voxel(optics_of(piece.geometry)))
    checkpoint, watch = oversight.checkpoint, oversight.on_evaluation
    scores = restore_state(checkpoint, solver)
    if scores is None and isinstance(solver, FastSolver):
        if settings.strength == "auto":
            scores = choose_strength(solver)
        else:
            solver.warm_up()

    def after_evaluation() -> None:
        if checkpoint and checkpoint.due():
            save_state(checkpoint, solver, scores or {})
        if watch and watch(problem.ledger, lambda: images.mean(problem.mean)) is True:
            raise Stop

    with contextlib.suppress(Stop):
        solver.run(after_evaluation)
    evaluation, piece.converged = solver.evaluation, solver.converged
    piece.terms = {k: getattr(evaluation, k) for k in ("data", "prior_mean", "prior_variance")}
    if not problem.stale:
        piece.kkt = problem.optimality()
    piece.fit = fit_of(problem, evaluation)
    if scores:
        piece.estimates["strength_scores"] = [list(rung) for rung in scores.items()]


def _add_posterior(problem: Problem, piece: Record, images: Images, settings: Settings) -> None:
    if problem.penalty and problem.penalty.weights is not None:
        piece.gamma = images.gamma(problem.penalty.weights)
    if problem.variance is None:
        return
    piece.settings["strength"] = problem.strength
    variance = images.cropped(problem.variance)
    if problem.strength != 1:
        mean = images.cropped(problem.mean)
        variance = calibrated_variance(problem.backend, mean, variance, settings.oversample)
    piece.std = images.std(variance)


def _sbl_solver(problem: Problem, geometry: Geometry, plan: Plan, settings: Settings) -> SblSolver:
    grid = plan.working
    psi = stored_matrix(settings.prior, grid)
    if psi.shape[0] != psi.shape[1]:
        raise InputError(f"method='sbl' needs a square Ψ, but the prior's is {psi.shape}.")
    inside = grid.mask().reshape(lattice_of(grid).shape).transpose(1, 2, 0)
    probes, probing = probe_vectors(inside, settings.probes or 0), problem.projector
    if (
        optics_of(geometry).planar and lattice_of(grid).shape[0] == 1
    ):  # probes of one slice are solved as a stack
        copies = min(STACKED_PROBES, len(probes))
        stack = Grid(
            (copies, *lattice_of(grid).shape[1:]), lattice_of(grid).sides, support=grid.support
        )
        stacked = replaced(geometry, rows=copies)
        probing = build_projector(problem.backend, stacked, stack, plan, settings)
    return SblSolver(problem, psi[stored_order(grid)], probes, probing)
