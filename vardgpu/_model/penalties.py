"""Priors on a device: the γ update, and the terms that the m and v updates need."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._backends.base import Backend
from .._geometry.grid import Grid, lattice_of
from .._types import Array
from .priors import CompletePrior, Prior, SparsePrior, StencilPrior, is_default


class Penalty(ABC):
    """Volumes are (y, x, z).

    Attributes:
        gradient, curvature, xi: f, 2g and ξ, as `expand` left them.
        weights: 1 / γ, as `reweigh` left it; None for a penalty with no γ.
    """

    weights: Array = None
    keeps_weights = False  # a step may use the weights that an earlier mean gave

    def __init__(self, backend: Backend, grid: Grid) -> None:
        self._backend, self._shape = backend, lattice_of(grid).stored_shape
        self._voxels = math.prod(grid.shape)

    # Made when first used, since the default prior's step needs none of them.
    gradient, curvature, xi = (
        functools.cached_property(lambda self: self._backend.zeros(self._shape)) for _ in range(3)
    )

    def step(self, **arguments: Any) -> None:
        """A step of the fast solver; the arguments are those of `take_step` in kernels/step.h."""
        self.expand(arguments["ahead"])
        terms = {"prior_gradient": self.gradient, "prior_curvature": self.curvature, "xi": self.xi}
        self._backend.launch("fast_step", self._voxels, **arguments, **terms)

    @abstractmethod
    def reweigh(self, mean: Array, variance: Array, sums: Array = None) -> None:
        """The γ update. `sums` receives the prior's objective: the mean's part, then the rest."""

    @abstractmethod
    def expand(self, mean: Array) -> None:
        """The separable surrogate about `mean`, which must be what `reweigh` last saw."""

    def _terms(self) -> dict[str, Array]:
        return {"gradient": self.gradient, "curvature": self.curvature, "xi": self.xi}


def _stencil(backend: Backend, prior: StencilPrior, grid: Grid) -> dict[str, Any]:
    _, nx, nz = lattice_of(grid).stored_shape
    offsets = [(dy * nx + dx) * nz + dz for dz, dy, dx in prior._directions(grid)]
    return {
        "links": backend.upload(prior._links(grid)),
        "offsets": backend.upload(np.array(offsets, np.int64)),
        "directions": len(offsets),
    }


class StencilPenalty(Penalty):
    def __init__(self, backend: Backend, grid: Grid, prior: StencilPrior, epsilon: float) -> None:
        super().__init__(backend, grid)
        self.weights = backend.zeros(lattice_of(grid).stored_shape)
        complete = isinstance(prior, CompletePrior)
        self._shared = {
            **_stencil(backend, prior, grid),
            "weights": self.weights,
            "differences": backend.zeros(lattice_of(grid).stored_shape) if complete else None,
        }
        self._epsilon = epsilon
        self._row_sum = 2.0 if any(map(any, prior._directions(grid))) else 1.0

    def reweigh(self, mean: Array, variance: Array, sums: Array = None) -> None:
        arguments = {"mean": mean, "variance": variance, "epsilon": self._epsilon, **self._shared}
        if sums is None:
            self._backend.launch("stencil_weights", self._voxels, partial=None, **arguments)
        else:
            self._backend.total("stencil_objective", self._voxels, sums, **arguments)

    def expand(self, mean: Array) -> None:
        arguments = {"mean": mean, "row_sum": self._row_sum, **self._shared, **self._terms()}
        self._backend.launch("stencil_terms", self._voxels, **arguments)


class AxesPenalty(Penalty):
    """VARD's default prior, with kernels of its own. kernels/axes.cu explains its settings."""

    keeps_weights = True

    def __init__(self, backend: Backend, grid: Grid) -> None:
        super().__init__(backend, grid)
        self.weights, self.sharing, self.ghosts = backend.zeros(self._shape), 0.0, False

    def _shared(self) -> dict[str, Any]:
        _, nx, nz = self._shape
        form = {"sharing": self.sharing, "ghosts": float(self.ghosts)}
        return {"weights": self.weights, "nx": nx, "nz": nz, **form}

    def reweigh(self, mean: Array, variance: Array, sums: Array = None) -> None:
        arguments = {"mean": mean, "variance": variance, **self._shared()}
        if sums is None:
            self._backend.launch("axes_weights", self._voxels, partial=None, **arguments)
        else:
            self._backend.total("axes_objective", self._voxels, sums, **arguments)

    def expand(self, mean: Array) -> None:
        terms = {"gradient": self.gradient, "xi": self.xi}
        self._backend.launch("axes_expand", self._voxels, mean=mean, **terms, **self._shared())
        self._backend.combine(self.curvature, self.xi, 2.0)

    def step(self, **arguments: Any) -> None:
        self._backend.launch("axes_step", self._voxels, **arguments, **self._shared())


class EdgePenalty(Penalty):
    """MAP's edge-preserving penalty on the prior's differences."""

    def __init__(
        self, backend: Backend, grid: Grid, prior: StencilPrior, beta: float, delta: float
    ) -> None:
        super().__init__(backend, grid)
        self._shared = {**_stencil(backend, prior, grid), "beta": beta, "delta": delta}

    def reweigh(self, mean: Array, variance: Array, sums: Array = None) -> None:
        if sums is not None:
            self._backend.total("edge_objective", self._voxels, sums, mean=mean, **self._shared)

    def expand(self, mean: Array) -> None:
        self._backend.launch(
            "edge_terms",
            self._voxels,
            mean=mean,
            gradient=self.gradient,
            curvature=self.curvature,
            **self._shared,
        )


def stored_matrix(prior: Prior, grid: Grid) -> Any:
    """Ψ with its columns in (y, x, z) order, less those outside the support."""
    import scipy.sparse

    inside = scipy.sparse.diags_array(grid.mask().ravel().astype(float))
    matrix = (prior.matrix(grid) @ inside).tocsc()[:, stored_order(grid)].tocsr()
    matrix.eliminate_zeros()
    return matrix


def stored_order(grid: Grid) -> Any:
    """The flat (z, y, x) index of each stored voxel."""
    return (
        np.arange(math.prod(grid.shape)).reshape(lattice_of(grid).shape).transpose(1, 2, 0).ravel()
    )


def upload_compressed(backend: Backend, matrix: Any, index_name: str) -> dict[str, Array]:
    return {
        "starts": backend.upload(matrix.indptr.astype(np.int64)),
        index_name: backend.upload(matrix.indices.astype(np.int64)),
        "values": backend.upload(matrix.data.astype(np.float32)),
    }


class SparsePenalty(Penalty):
    """γ number k is reported at the grid's flat index k."""

    def __init__(self, backend: Backend, grid: Grid, prior: SparsePrior, epsilon: float) -> None:
        super().__init__(backend, grid)
        matrix = stored_matrix(prior, grid)
        groups = np.argsort(stored_order(grid))[prior._groups]
        by_group = np.argsort(groups, kind="stable")
        matrix, groups = matrix[by_group], groups[by_group]
        self.weights = backend.zeros(lattice_of(grid).stored_shape)
        self._fits = backend.zeros(self._voxels)
        shared = {"weights": self.weights, "differences": backend.zeros(len(groups))}
        self._by_row = {
            **upload_compressed(backend, matrix, "columns"),
            "first_row": backend.upload(np.searchsorted(groups, np.arange(self._voxels + 1))),
            "fits": self._fits,
            "epsilon": epsilon,
            **shared,
        }
        self._by_column = {
            **upload_compressed(backend, matrix.tocsc(), "rows"),
            "group_of_row": backend.upload(groups),
            "row_sum": float(abs(matrix).sum(axis=1).max()),
            **shared,
        }

    def reweigh(self, mean: Array, variance: Array, sums: Array = None) -> None:
        backend, count = self._backend, self._voxels
        backend.launch("sparse_weights", count, mean=mean, variance=variance, **self._by_row)
        if sums is not None:
            backend.total("sparse_objective", count, sums, fits=self._fits, weights=self.weights)

    def expand(self, mean: Array) -> None:
        self._backend.launch("sparse_terms", self._voxels, **self._by_column, **self._terms())


def reweighted_penalty(backend: Backend, grid: Grid, prior: Prior, epsilon: float) -> Penalty:
    """The penalty of VARD (ε = 0) and of reweighted ℓ2."""
    if is_default(prior) and not epsilon:
        return AxesPenalty(backend, grid)
    if isinstance(prior, StencilPrior):
        return StencilPenalty(backend, grid, prior, epsilon)
    assert isinstance(prior, SparsePrior)
    return SparsePenalty(backend, grid, prior, epsilon)
