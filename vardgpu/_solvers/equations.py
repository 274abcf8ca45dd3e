"""Conjugate gradients on P x = b, where P = ΦᵀBΦ + ΨᵀWΨ is the post-log model's precision."""

import math
from dataclasses import dataclass

import scipy.sparse

from .._model.penalties import upload_compressed
from .._model.problem import Problem
from .._operators.views import ViewProjector
from .._types import Array

MOST_STEPS = 200


@dataclass
class System:
    """A running solution of P x = b."""

    solution: Array
    residual: Array
    size: float  # |b|²


class Equations:
    """Solves for several right-hand sides at once, as the slices of a stack, which share weights.

    Args:
        projector: the problem's own, or one for a stack of `copies` of its single slice.
        psi: square, with rows and columns in stored order.
    """

    def __init__(
        self, problem: Problem, projector: ViewProjector, psi: scipy.sparse.csr_array
    ) -> None:
        self._problem, self._backend, self._projector = problem, problem.backend, projector
        self.copies = math.prod(projector.volume_shape) // problem.voxels
        psi = scipy.sparse.kron(psi, scipy.sparse.eye_array(self.copies), "csr")
        self.psi, self.psi_t = (
            upload_compressed(self._backend, form.tocsr(), "columns") for form in (psi, psi.T)
        )
        self._weights, self._preconditioner, self._direction, self._product, self._scaled = (
            self.new_volume() for _ in range(5)
        )
        self.work = self.new_volume()
        self._rays, self._ray_weights = (
            self._backend.empty((projector.batch, *projector.view_shape)) for _ in range(2)
        )

    def new_volume(self) -> Array:
        return self._backend.zeros(self._projector.volume_shape)

    def system(self, target: Array) -> System:
        """Starts from zero; `target` becomes the residual."""
        return System(self.new_volume(), target, self._problem.dot(target, target))

    def times(self, matrix: dict[str, Array], x: Array, out: Array) -> Array:
        self._backend.launch("sparse_product", out.size, out=out, x=x, **matrix)
        return out

    def reweigh(self, weights: Array, preconditioner: Array, systems: list[System]) -> None:
        """Sets W. P changes only in its prior part, so the residuals follow with no projection."""
        change = self._repeat(weights, self._product)
        self._backend.combine(change, self._weights, 1.0, change, -1.0)
        for system in systems:
            self._add_prior_product(change, system.solution, system.residual)
        self._repeat(weights, self._weights)
        self._repeat(preconditioner, self._preconditioner)

    def solve(self, system: System, tolerance: float) -> bool:
        """Goes on from where the system stands; returns False if the passes ran out."""
        backend, dot, residual = self._backend, self._problem.dot, system.residual
        previous = math.inf
        for _ in range(MOST_STEPS):
            if dot(residual, residual) <= tolerance**2 * system.size:
                break
            if self._problem.ledger.left() < self.copies:
                return False
            backend.multiply(self._scaled, residual, self._preconditioner)
            alignment = dot(self._scaled, residual)
            backend.combine(
                self._direction, self._scaled, 1.0, self._direction, alignment / previous
            )
            self._apply(self._direction, self._product)
            curvature = dot(self._direction, self._product)
            if curvature <= 0:
                break
            length, previous = alignment / curvature, alignment
            backend.combine(system.solution, system.solution, 1.0, self._direction, length)
            backend.combine(residual, residual, 1.0, self._product, -length)
        return True

    def add_copies(self, stack: Array, out: Array) -> None:
        """Sets `out`, one of the problem's volumes, to the sum of the copies."""
        _, nx, nz = out.shape
        self._backend.launch(
            "bin",
            out.size,
            out=out,
            fine=stack,
            nx=nx,
            nz=nz,
            fine_nx=nx,
            fine_nz=nz * self.copies,
            first_y=0,
            first_x=0,
            first_z=0,
            factor=1,
            factor_z=self.copies,
        )
        self._backend.combine(out, out, self.copies)

    def _repeat(self, single: Array, out: Array) -> Array:
        _, width, depth = single.shape
        self._backend.gather(out, single, (width * depth, depth, int(self.copies == 1)))
        return out

    def _add_prior_product(self, weights: Array, x: Array, out: Array) -> None:
        """out += Ψᵀ diag(weights) Ψ x."""
        self._backend.multiply(self.work, self.times(self.psi, x, self.work), weights)
        self._backend.combine(out, out, 1.0, self.times(self.psi_t, self.work, self._scaled))

    def _apply(self, x: Array, out: Array) -> None:
        """out = P x."""
        problem = self._problem
        for views in self._projector.batches(problem.views):
            rays, weights = self._rays[: len(views)], problem.rays[: len(views)]
            self._backend.combine(weights, c=1.0)
            problem.weigh_post_log(views, weights, slope=1, data=0)
            self._projector.forward(views, x, rays)
            self._backend.multiply(
                rays, rays, self._repeat(weights, self._ray_weights[: len(views)])
            )
            self._projector.back(views, rays, out, add=views.start > 0)
        self._add_prior_product(self._weights, x, out)
        problem.spend(problem.views, self.copies)
