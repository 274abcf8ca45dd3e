"""One reconstruction on one device: puts the parts together, runs them, and collects the result."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ._backends.base import Backend
from ._errors import InputError
from ._geometry.base import Geometry
from ._geometry.coverage import views_per_voxel
from ._geometry.grid import Grid
from ._operators.fbp import filtered_back_projection
from ._operators.measurements import Measurements, RaySource, view_order
from ._operators.penalties import (
    EdgePenalty,
    Penalty,
    reweighted_penalty,
    stored_matrix,
    stored_order,
)
from ._operators.views import ViewProjector
from ._plan import Plan
from ._result import Result
from ._settings import Settings
from ._solvers.fast import FastSolver
from ._solvers.paper import PaperSolver
from ._solvers.problem import Evaluation, Ledger, Problem, Stop
from ._solvers.sbl import STACKED_PROBES, SblSolver, probe_vectors
from ._solvers.strength import choose_strength
from ._types import Array, Host, PathLike
from ._uncertainty import calibrated_variance

RESIDUAL_EDGES = np.linspace(-6, 6, 49)
RESIDUALS_SHOWN = 50_000


class Checkpoint(Protocol):
    def due(self) -> bool: ...
    def save(self, arrays: dict[str, Host], numbers: dict[str, Any]) -> None: ...
    def load(self) -> tuple[Any, dict[str, Any]] | None: ...


class Job:
    """Use it inside `backend.active()`. Its arrays stay on the device.

    Args:
        on_evaluation: called after each full pass that is kept; a true result ends the run.
        on_work: called with the passes done so far.
        spill: a folder from which to stream the rays, in place of keeping them on the device.
    """

    def __init__(
        self,
        backend: Backend,
        source: RaySource,
        plan: Plan,
        settings: Settings,
        *,
        on_evaluation: Callable[["Job"], object] | None = None,
        on_work: Callable[[float], object] | None = None,
        checkpoint: Checkpoint | None = None,
        spill: PathLike | None = None,
    ) -> None:
        self.backend, self._source, self._plan, self._settings = backend, source, plan, settings
        self._on_evaluation, self._checkpoint, self._spill = on_evaluation, checkpoint, spill
        self._grid = plan.working
        self._support = backend.upload(plan.grid._support_ranges())
        self.ledger = Ledger(settings.max_passes or math.inf, on_work)
        self._scores: dict[float, float] = {}

    def find_strength(self) -> tuple[float, dict[float, float]]:
        """Runs only the search, and returns its choice and scores."""
        self._build_problem()
        scores = choose_strength(FastSolver(self.problem, views_per_voxel(self._source.geometry)))
        return self.problem.strength, scores

    def run(self) -> Result:
        plan, settings = self._plan, self._settings
        result = Result(
            mean=None,
            geometry=self._source.geometry,
            grid=plan.grid,
            device=self.backend.name,
            settings=settings.describe(),
        )
        if settings.method == "fbp":
            assert settings.filter
            volume = filtered_back_projection(
                self.backend, self._source, plan.grid, settings.filter, truncated=plan.truncated
            )
            result.mean = self._deliver(self._cropped(volume), 1.0)
            return result
        self._build_problem()
        if settings.method == "sbl":
            self._run_sbl(result)
        else:
            self._run_surrogates(result)
        result.mean = self.mean()
        result.passes = math.ceil(self.ledger.passes - 1e-6)
        result.objective_passes, result.objective = np.reshape(self.ledger.history, (-1, 2)).T
        result.settings["reference_attenuation"] = plan.reference
        if any(plan.margins):
            result.estimates["padding"] = list(plan.margins)
        return result

    def mean(self) -> Array:
        """As it stands, shaped like the grid."""
        return self._deliver(self._cropped(self.problem.mean), self._plan.reference)

    def _projector(self, geometry: Geometry, grid: Grid) -> ViewProjector:
        return ViewProjector(
            self.backend,
            geometry,
            grid,
            scale=self._plan.reference,
            wide=self._settings.oversample > 1,
            order=view_order(geometry)[0],
        )

    def _build_problem(self) -> None:
        backend, settings = self.backend, self._settings
        projector = self._projector(self._source.geometry, self._grid)
        data = Measurements(backend, self._source, projector.batch, self._spill)
        penalty: Penalty | None = None
        if settings.method == "map":
            assert settings.beta
            assert settings.delta
            penalty = EdgePenalty(
                backend, self._grid, settings.prior, settings.beta, settings.delta
            )
        elif settings.method in ("vard", "reweighted-l2"):
            penalty = reweighted_penalty(backend, self._grid, settings.prior, settings.epsilon or 0)
        variational = settings.method == "vard"
        self.problem = Problem(data, projector, penalty, self.ledger, variational=variational)
        if variational and settings.strength != "auto":
            self.problem.strength = settings.strength
        if variational and settings.strength != 1:
            # A fine voxel alone is barely seen, and so wide a variance would blunt the prior.
            self.problem.inflation = settings.oversample**2

    def _run_surrogates(self, result: Result) -> None:
        problem = self.problem
        solver: FastSolver | PaperSolver
        if self._settings.solver == "paper":
            solver = PaperSolver(problem)
        else:
            solver = FastSolver(problem, views_per_voxel(self._source.geometry))
        if not self._resume(solver) and isinstance(solver, FastSolver):
            if self._settings.strength == "auto":
                self._scores = choose_strength(solver)
            else:
                solver.warm_up()
        with contextlib.suppress(Stop):
            solver.run(functools.partial(self._after_evaluation, solver))
        evaluation, result.converged = solver.evaluation, solver.converged
        del solver  # its volumes make room for the result's
        self._diagnose(result, evaluation)
        if problem.penalty and problem.penalty.weights is not None:
            result.gamma = self._gamma(problem.penalty.weights)
        if problem.variance is not None:
            result.settings["strength"] = problem.strength
            if self._scores:
                result.estimates["strength_scores"] = [list(rung) for rung in self._scores.items()]
            variance = self._cropped(problem.variance)
            if problem.strength != 1:
                mean = self._cropped(problem.mean)
                variance = calibrated_variance(
                    self.backend, mean, variance, self._settings.oversample
                )
            result.std = self._std(variance)

    def _run_sbl(self, result: Result) -> None:
        grid = self._grid
        psi = stored_matrix(self._settings.prior, grid)
        if psi.shape[0] != psi.shape[1]:
            raise InputError(f"method='sbl' needs a square Ψ, but the prior's is {psi.shape}.")
        inside = grid.mask().reshape(grid._shape).transpose(1, 2, 0)
        probes = probe_vectors(inside, self._settings.probes or 0)
        geometry, probing = self._source.geometry, self.problem.projector
        if geometry._planar and grid._shape[0] == 1:
            copies = min(STACKED_PROBES, len(probes))
            stack = Grid((copies, *grid._shape[1:]), grid._sides, support=grid.support)
            probing = self._projector(geometry._replace(rows=copies), stack)
        solver = SblSolver(self.problem, psi[stored_order(grid)], probes, probing)
        solver.run()
        result.converged = solver.converged
        result.gamma = self._gamma(solver.weights)
        result.std = self._std(self._cropped(solver.variance))

    def _after_evaluation(self, solver: FastSolver | PaperSolver) -> None:
        if self._checkpoint and self._checkpoint.due():
            arrays, numbers = solver.state()
            self._checkpoint.save(
                {
                    k: self.backend.download(array)
                    for k, array in arrays.items()
                    if array is not None
                },
                {
                    "solver": numbers,
                    "strength": self.problem.strength,
                    "scores": list(self._scores.items()),
                    "passes": self.ledger.passes,
                    "history": self.ledger.history,
                },
            )
        if self._on_evaluation and self._on_evaluation(self) is True:
            raise Stop

    def _resume(self, solver: FastSolver | PaperSolver) -> bool:
        saved = self._checkpoint.load() if self._checkpoint else None
        if saved is None:
            return False
        read, numbers = saved
        for name, array in solver.state()[0].items():
            if array is not None:
                self.backend.write(array, read(name))
        solver.restore(numbers["solver"])
        self.problem.strength, self._scores = numbers["strength"], dict(numbers["scores"])
        self.ledger.passes, self.ledger.history = numbers["passes"], numbers["history"]
        if isinstance(solver, FastSolver):  # it anchors again, and records that
            self.ledger.passes -= 1
            self.ledger.history.pop()
        return True

    def _diagnose(self, result: Result, evaluation: Evaluation) -> None:
        problem = self.problem
        names = ("data", "prior_mean", "prior_variance")
        result.terms = {name: getattr(evaluation, name) for name in names}
        if not problem.stale:
            result.kkt = problem.optimality()
        wanted = -(-RESIDUALS_SHOWN // math.prod(problem.projector.view_shape))
        views = problem.views[: min(wanted, problem.projector.batch, -(-len(problem.views) // 16))]
        residuals = self.backend.download(problem.standardised_residuals(views))
        counts = np.histogram(residuals[residuals != 0].clip(-5.9, 5.9), RESIDUAL_EDGES)[0]
        result.fit = {
            "chi_square": evaluation.chi_square / max(problem.data.survey.rays, 1),
            "edges": RESIDUAL_EDGES.tolist(),
            "density": (counts / max(counts.sum(), 1) / np.diff(RESIDUAL_EDGES)).tolist(),
        }

    def _gamma(self, weights: Array) -> Array:
        self.backend.power(weights, weights, -1)
        return self._deliver(self._cropped(weights), self._plan.reference**2)

    def _std(self, variance: Array) -> Array:
        self.backend.power(variance, variance, 0.5)
        return self._deliver(variance, self._plan.reference)

    def _cropped(self, volume: Array) -> Array:
        """A new (y, x, z) volume on the grid that was asked for."""
        out = self.backend.empty(self._plan.grid._stored_shape)
        first_z, first_y, first_x = np.multiply(self._plan.margins, self._plan.factors)
        self.backend.launch(
            "bin",
            out.size,
            out=out,
            fine=volume,
            nx=out.shape[1],
            nz=out.shape[2],
            fine_nx=volume.shape[1],
            fine_nz=volume.shape[2],
            first_y=first_y,
            first_x=first_x,
            first_z=first_z,
            factor=self._plan.factors[1],
            factor_z=self._plan.factors[0],
        )
        return out

    def _deliver(self, volume: Array, unit: float) -> Array:
        """Scales and masks a cropped volume in place, and returns it shaped like the grid."""
        ny, nx, nz = volume.shape
        self.backend.combine(volume, volume, unit)
        self.backend.launch("mask", ny * nx, volume=volume, support=self._support, nx=nx, nz=nz)
        return self.backend.permuted(volume, (2, 0, 1)).reshape(self._plan.grid.shape)
