"""Sparse Bayesian learning on the post-log Gaussian model, by conjugate gradients and probing.

With P = ΦᵀBΦ + ΨᵀΓ⁻¹Ψ, each iteration solves P m = ΦᵀBỹ and sets γ = (Ψm)² + diag(ΨP⁻¹Ψᵀ).
The diagonal is estimated from probes: each is a random sign on the voxels of one colour, and
voxels of one colour lie far apart.
"""

import math

import numpy as np
import scipy.sparse

from .._model.penalties import upload_compressed
from .._model.problem import Problem
from .._operators.views import ViewProjector
from .._types import Array, Host
from .equations import Equations, System
from .paper import START_GAMMA

ITERATIONS = 100
MEAN_TOLERANCE = 1e-6  # of the residual, relative to the right-hand side
PROBE_TOLERANCE = 2e-2
FINAL_PROBE_TOLERANCE = 2e-3
STACKED_PROBES = 16  # of a single slice, solved at once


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
    """`psi` is square and in stored order. `probing` projects one probe, or a stack of them."""

    def __init__(
        self,
        problem: Problem,
        psi: scipy.sparse.csr_array,
        probes: list[Host],
        probing: ViewProjector,
    ) -> None:
        self.problem, self._backend = problem, problem.backend
        self._single = self._stacked = Equations(problem, problem.projector, psi)
        if probing is not problem.projector:
            self._stacked = Equations(problem, probing, psi)
        self._psi_t_squared = upload_compressed(self._backend, (psi.T**2).tocsr(), "columns")
        copies = self._stacked.copies
        probes = probes + [0 * probes[0]] * (-len(probes) % copies)
        self._probes = [
            self._backend.upload(np.concatenate(probes[k : k + copies], axis=2))
            for k in range(0, len(probes), copies)
        ]
        self.weights = problem.projector.fill(problem.new_volume(), 1 / START_GAMMA)
        self._preconditioner = problem.new_volume()
        own = (psi.diagonal() ** 2).astype(np.float32)
        self._own = self._backend.upload(own.reshape(self.weights.shape))
        self.converged = False

    def run(self) -> None:
        """Leaves the mean, clipped at zero, in the problem, and diag(P⁻¹) in `variance`."""
        problem, backend, single, stacked = self.problem, self._backend, self._single, self._stacked
        mean = single.system(self._set_up())
        probed = [
            stacked.system(stacked.times(stacked.psi_t, probe, stacked.new_volume()))
            for probe in self._probes
        ]
        gamma, products = problem.new_volume(), stacked.new_volume()
        self._reweigh(mean, probed)
        for _ in range(ITERATIONS):
            solved = single.solve(mean, MEAN_TOLERANCE)
            backend.combine(products)
            for probe, system in zip(self._probes, probed, strict=True):
                solved &= stacked.solve(system, PROBE_TOLERANCE)
                differences = stacked.times(stacked.psi, system.solution, stacked.work)
                backend.multiply(products, probe, differences, products)
            if not solved:
                break
            stacked.add_copies(products, gamma)
            backend.multiply(single.work, self._own, self._preconditioner)
            self._raise_to(gamma, single.work)
            differences = single.times(single.psi, mean.solution, single.work)
            backend.multiply(gamma, differences, differences, gamma)
            backend.power(self.weights, gamma, -1)
            self._reweigh(mean, probed)
        else:
            self.converged = True
        del probed
        single.solve(mean, MEAN_TOLERANCE)
        backend.power(problem.mean, mean.solution, 1)
        self.variance = self._estimate_variance(products, gamma)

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

    def _reweigh(self, mean: System, probed: list[System]) -> None:
        diagonal = self._single.times(self._psi_t_squared, self.weights, self._preconditioner)
        self._backend.combine(diagonal, diagonal, 1.0, self.problem.information, 2.0)
        self._backend.power(diagonal, diagonal, -1)
        if self._stacked is self._single:
            self._single.reweigh(self.weights, diagonal, [mean, *probed])
        else:
            self._single.reweigh(self.weights, diagonal, [mean])
            self._stacked.reweigh(self.weights, diagonal, probed)

    def _estimate_variance(self, products: Array, estimate: Array) -> Array:
        backend, stacked = self._backend, self._stacked
        backend.combine(products)
        for probe in self._probes:
            target = stacked.new_volume()
            backend.combine(target, probe)
            system = stacked.system(target)
            stacked.solve(system, FINAL_PROBE_TOLERANCE)
            backend.multiply(products, probe, system.solution, products)
        stacked.add_copies(products, estimate)
        self._raise_to(estimate, self._preconditioner)
        return estimate

    def _raise_to(self, estimate: Array, least: Array) -> None:
        """No variance of aᵀx is below a[j]² / P[j, j], whatever the probes say."""
        self._backend.combine(estimate, estimate, 1.0, least, -1.0)
        self._backend.power(estimate, estimate, 1)
        self._backend.combine(estimate, estimate, 1.0, least, 1.0)
