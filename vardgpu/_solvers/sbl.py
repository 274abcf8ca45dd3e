"""Sparse Bayesian learning on the post-log Gaussian model, by conjugate gradients and probing.

With P = ΦᵀBΦ + ΨᵀΓ⁻¹Ψ, each iteration solves P m = ΦᵀBỹ and sets γ = (Ψm)² + diag(ΨP⁻¹Ψᵀ).
The diagonal is estimated from probes: each is a random sign on the voxels of one colour, and
voxels of one colour lie far apart.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._types import Array, Host
from .paper import START_GAMMA
from .problem import Problem

ITERATIONS = 100
MEAN_TOLERANCE = 1e-6  # of the residual, relative to the right-hand side
PROBE_TOLERANCE = 2e-2
FINAL_PROBE_TOLERANCE = 2e-3
MOST_STEPS = 200


@dataclass
class System:
    """A running solution of P x = b."""

    solution: Array
    residual: Array
    size: float  # |b|²


def probe_vectors(inside: Host, count: int) -> list[Host]:
    """About `count` probes for a (y, x, z) support, on a lattice of colours."""
    axes = [axis for axis, side in enumerate(inside.shape) if side > 1]
    period = math.ceil(count ** (1 / max(len(axes), 1)) - 1e-9)
    colours = np.zeros(inside.shape, np.int64)
    for axis in axes:
        colours = colours * period + np.indices(inside.shape, sparse=True)[axis] % period
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), inside.shape) * inside
    return [signs * (colours == colour) for colour in np.unique(colours[inside > 0])]


class SblSolver:
    """`psi`, `psi_t` and `psi_t_squared` are Ψ, Ψᵀ and (Ψ⊙Ψ)ᵀ in compressed rows on the device."""

    def __init__(
        self,
        problem: Problem,
        psi: dict[str, Array],
        psi_t: dict[str, Array],
        psi_t_squared: dict[str, Array],
        probes: list[Host],
    ) -> None:
        self.problem, self._backend = problem, problem.backend
        self._psi, self._psi_t, self._psi_t_squared = psi, psi_t, psi_t_squared
        self._probes = [self._backend.upload(probe) for probe in probes]
        self.weights = problem.projector.fill(problem.new_volume(), 1 / START_GAMMA)
        self._direction, self._product, self._scaled, self._work, self._preconditioner = (
            problem.new_volume() for _ in range(5)
        )
        self.converged = False

    def run(self) -> None:
        """Leaves the mean, clipped at zero, and diag(P⁻¹) in the problem."""
        problem, backend = self.problem, self._backend
        mean = self._system(self._set_up())
        probed = [
            self._system(self._times(self._psi_t, q, problem.new_volume())) for q in self._probes
        ]
        gamma, step = problem.new_volume(), problem.new_volume()
        for _ in range(ITERATIONS):
            self._precondition()
            self._solve(mean, MEAN_TOLERANCE)
            backend.power(problem.mean, mean.solution, 1)
            backend.combine(step)
            for probe, system in zip(self._probes, probed, strict=True):
                self._solve(system, PROBE_TOLERANCE)
                backend.multiply(
                    step, probe, self._times(self._psi, system.solution, self._work), step
                )
            if problem.ledger.left() < 1:
                break
            backend.power(step, step, 1)
            self._times(self._psi, mean.solution, self._work)
            backend.multiply(gamma, self._work, self._work, step)
            backend.power(gamma, gamma, -1)
            # P changes only in its prior part, so the residuals follow without a projection.
            backend.combine(step, self.weights, 1.0, gamma, -1.0)
            backend.combine(self.weights, gamma)
            for system in (mean, *probed):
                self._add_prior_product(step, system.solution, system.residual)
        else:
            self.converged = True
        del probed
        self._precondition()
        self._solve(mean, MEAN_TOLERANCE)
        backend.power(problem.mean, mean.solution, 1)
        self._estimate_variance(gamma, step)

    def _set_up(self) -> Array:
        """Returns ΦᵀBỹ, and leaves half the diagonal of ΦᵀBΦ in `information`."""
        problem = self.problem
        target = problem.new_volume()
        for views in problem.projector.batches(problem.views):
            rays, halves = problem.rays[: len(views)], problem.square_rays[: len(views)]
            problem.weigh_post_log(views, rays, slope=0, data=-1, half_weights=halves)
            problem.projector.back(
                views, rays, target, halves, problem.information, add=views.start > 0
            )
        problem.spend(problem.views, 0.5)
        return target

    def _estimate_variance(self, solution: Array, residual: Array) -> None:
        problem, backend = self.problem, self._backend
        estimate = problem.new_volume()
        for probe in self._probes:
            backend.combine(solution)
            backend.combine(residual, probe)
            self._solve(
                System(solution, residual, problem.dot(probe, probe)), FINAL_PROBE_TOLERANCE
            )
            backend.multiply(estimate, probe, solution, estimate)
        # No variance is below 1 / P[j, j], whatever the probes say.
        backend.combine(estimate, estimate, 1.0, self._preconditioner, -1.0)
        backend.power(estimate, estimate, 1)
        backend.combine(estimate, estimate, 1.0, self._preconditioner, 1.0)
        self.variance = estimate

    def _system(self, target: Array) -> System:
        return System(self.problem.new_volume(), target, self.problem.dot(target, target))

    def _times(self, matrix: dict[str, Array], x: Array, out: Array) -> Array:
        self._backend.launch("sparse_product", out.size, out=out, x=x, **matrix)
        return out

    def _add_prior_product(self, weights: Array, x: Array, out: Array) -> None:
        """out += Ψᵀ diag(weights) Ψ x."""
        self._backend.multiply(self._work, self._times(self._psi, x, self._work), weights)
        self._backend.combine(out, out, 1.0, self._times(self._psi_t, self._work, self._scaled))

    def _precondition(self) -> None:
        diagonal = self._times(self._psi_t_squared, self.weights, self._preconditioner)
        self._backend.combine(diagonal, diagonal, 1.0, self.problem.information, 2.0)
        self._backend.power(diagonal, diagonal, -1)

    def _apply(self, x: Array, out: Array) -> None:
        """out = P x."""
        problem = self.problem
        for views in problem.projector.batches(problem.views):
            rays = problem.rays[: len(views)]
            problem.projector.forward(views, x, rays)
            problem.weigh_post_log(views, rays, slope=1, data=0)
            problem.projector.back(views, rays, out, add=views.start > 0)
        self._add_prior_product(self.weights, x, out)
        problem.spend(problem.views)

    def _solve(self, system: System, tolerance: float) -> None:
        """Preconditioned conjugate gradients, from where the system stands."""
        backend, dot, residual = self._backend, self.problem.dot, system.residual
        previous = math.inf
        for _ in range(MOST_STEPS):
            if (
                dot(residual, residual) <= tolerance**2 * system.size
                or self.problem.ledger.left() < 1
            ):
                return
            backend.multiply(self._scaled, residual, self._preconditioner)
            alignment = dot(self._scaled, residual)
            backend.combine(
                self._direction, self._scaled, 1.0, self._direction, alignment / previous
            )
            self._apply(self._direction, self._product)
            curvature = dot(self._direction, self._product)
            if curvature <= 0:
                return
            length, previous = alignment / curvature, alignment
            backend.combine(system.solution, system.solution, 1.0, self._direction, length)
            backend.combine(residual, residual, 1.0, self._product, -length)
