"""The priors that a user chooses among: which differences Ψ takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._errors import InputError, one_of
from .._geometry.grid import Grid, lattice_of
from .._types import Host

MOST_DIRECTIONS = 15  # two bits each in a 32-bit word
Offsets = Sequence[Sequence[int]]


class Prior:
    """The base of all priors."""

    def matrix(self, grid: Grid) -> Any:
        """Ψ as a SciPy sparse array that acts on the flattened grid."""
        raise NotImplementedError

    def _describe(self) -> dict[str, Any]:
        raise NotImplementedError


@dataclass(frozen=True)
class StencilPrior(Prior):
    """Differences between each voxel and its neighbours at fixed offsets."""

    _offsets: tuple[tuple[int, ...], ...] | None
    _boundary: str | tuple[str, ...] | None
    _name: ClassVar[str]

    def _set(
        self, name: str, offsets: Offsets | None, boundary: str | Sequence[str] | None
    ) -> None:
        checked = None
        if offsets is not None:
            if not _are_offsets(offsets):
                raise InputError(
                    f"{name} must list distinct, nonzero, whole offsets, all (y, x) or all "
                    f"(z, y, x), but is {offsets!r}."
                )
            if len(offsets) > MOST_DIRECTIONS:
                raise InputError(
                    f"{name} can list {MOST_DIRECTIONS}; for more, use vg.SparsePrior."
                )
            checked = tuple(tuple(int(step) for step in offset) for offset in offsets)
        if boundary is not None:
            for kind in [boundary] if isinstance(boundary, str) else boundary:
                one_of("boundary", kind, ("zero", "free"))
            boundary = boundary if isinstance(boundary, str) else tuple(boundary)
        object.__setattr__(self, "_offsets", checked)
        object.__setattr__(self, "_boundary", boundary)

    def _describe(self) -> dict[str, Any]:
        return {"type": self._name, "offsets": self._offsets, "boundary": self._boundary}

    def _directions(self, grid: Grid) -> list[tuple[int, ...]]:
        """(z, y, x) offsets."""
        if self._offsets is None:
            return (
                [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
                if lattice_of(grid).shape[0] > 1
                else [(0, 1, 0), (0, 0, 1)]
            )
        if len(self._offsets[0]) > len(grid.shape):
            raise InputError(f"The prior's offsets are (z, y, x), but the grid is {grid.shape}.")
        return [(0, *offset)[-3:] for offset in self._offsets]

    def _free_axes(self, grid: Grid) -> list[bool]:
        """(z, y, x)."""
        boundary = self._boundary or ("zero", "zero")
        if isinstance(boundary, str):
            return [boundary == "free"] * 3
        if not 2 <= len(boundary) <= len(grid.shape):
            raise InputError(f"boundary has {len(boundary)} entries, but the grid is {grid.shape}.")
        return [kind == "free" for kind in ("free", *boundary)[-3:]]

    def _links(self, grid: Grid) -> Host:
        """(y, x, z) int32: the `links` words of kernels/priors.cu."""
        nz, ny, nx = lattice_of(grid).shape
        plane = Grid((ny, nx), support=grid.support).mask()
        free_z, free_y, free_x = self._free_axes(grid)
        # Slices differ only in which of their neighbours lie beyond the ends of z.
        leaving = np.array([_leaves(nz, dz) for dz, _, _ in self._directions(grid)])
        kinds, kind_of_slice = np.unique(leaving, axis=1, return_inverse=True)
        links = np.repeat(plane.astype(np.int32)[:, :, None], kinds.shape[1], axis=2)
        for k, (dz, dy, dx) in enumerate(self._directions(grid)):
            reach = max(abs(dy), abs(dx))
            ahead = np.pad(plane, reach)[reach + dy :, reach + dx :][:ny, :nx, None]
            level, past_y, past_x = ~kinds[k], _leaves(ny, dy)[:, None], _leaves(nx, dx)
            through_cylinder = bool((dy and free_y) or (dx and free_x))
            free = np.where(past_y | past_x, past_y & free_y | past_x & free_x, through_cylinder)
            counted = (ahead | ~free[:, :, None]) & (level | (not free_z)) & plane[:, :, None]
            links[counted] |= 1 << (1 + 2 * k)
            if dz or dy or dx:
                links[counted & ahead & level] |= 1 << (2 + 2 * k)
        return links.take(kind_of_slice.ravel(), axis=2)

    def _differences(self, grid: Grid) -> list[Any]:
        import scipy.sparse

        links = self._links(grid).transpose(2, 0, 1).ravel()
        _, ny, nx = lattice_of(grid).shape
        matrices = []
        for k, (dz, dy, dx) in enumerate(self._directions(grid)):
            own, linked = (np.flatnonzero(links >> bit & 1) for bit in (1 + 2 * k, 2 + 2 * k))
            values = np.r_[np.ones(len(own)), -np.ones(len(linked))]
            places = np.r_[own, linked], np.r_[own, linked + (dz * ny + dy) * nx + dx]
            matrices.append(scipy.sparse.csr_array((values, places), shape=(links.size,) * 2))
        return matrices

    def matrix(self, grid: Grid) -> Any:
        import scipy.sparse

        return scipy.sparse.vstack(self._differences(grid), format="csr")


class OvercompletePrior(StencilPrior):
    """One difference for each direction; a voxel's differences share one γ. Favours flat regions.

    Args:
        directions: offsets to neighbours, as (y, x) or (z, y, x); by default one along each axis.
        boundary: "zero" or "free", or one for each axis. Beyond a zero boundary the image is zero;
            across a free one no difference is taken. By default only z is free.
    """

    _name = "overcomplete"

    def __init__(
        self, directions: Offsets | None = None, *, boundary: str | Sequence[str] | None = None
    ) -> None:
        self._set("directions", directions, boundary)


class CompletePrior(StencilPrior):
    """Each voxel less the mean of its neighbours. Arguments are as for `OvercompletePrior`."""

    _name = "complete"

    def __init__(
        self, neighbours: Offsets | None = None, *, boundary: str | Sequence[str] | None = None
    ) -> None:
        self._set("neighbours", neighbours, boundary)

    def matrix(self, grid: Grid) -> Any:
        differences = self._differences(grid)
        return sum(differences[1:], differences[0]) / len(differences)


class IdentityPrior(StencilPrior):
    """Ψ = I: favours images that are mostly empty."""

    _name = "identity"

    def __init__(self) -> None:
        self._set("", None, None)

    def _directions(self, grid: Grid) -> list[tuple[int, ...]]:
        return [(0, 0, 0)]


class SparsePrior(Prior):
    """A Ψ of your own.

    Args:
        matrix: (row, voxel), sparse or dense, acting on the flattened grid.
        groups: (row,) labels from 0; rows with one label share a γ. By default row k has label
            k mod voxels, which suits a square Ψ or several stacked. There can be no more γ than
            voxels, or the objective has no lower bound.
    """

    def __init__(self, matrix: Any, groups: Any = None) -> None:
        import scipy.sparse

        try:
            self._matrix = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
        except (TypeError, ValueError) as error:
            raise InputError(f"matrix must be a sparse or dense 2D array: {error}") from None
        if self._matrix.ndim != 2 or not np.isfinite(self._matrix.data).all():
            raise InputError("matrix must be 2D and finite.")
        self._matrix.sum_duplicates()
        rows, voxels = self._matrix.shape
        self._groups = np.arange(rows) % voxels if groups is None else np.array(groups)
        labels = self._groups
        if labels.shape != (rows,) or labels.dtype.kind not in "iu":
            raise InputError(f"groups must hold a whole number for each of the {rows} rows.")
        if labels.min() < 0 or labels.max() >= voxels:
            raise InputError(f"groups must lie from 0 to {voxels - 1}: at most one γ a voxel.")

    def matrix(self, grid: Grid) -> Any:
        if self._matrix.shape[1] != np.prod(grid.shape):
            raise InputError(
                f"The prior's matrix has {self._matrix.shape[1]} columns, but the grid that is "
                f"solved on is {grid.shape}. It needs one column for each voxel, with oversample=1."
            )
        return self._matrix

    def _describe(self) -> dict[str, Any]:
        return {"type": "sparse", "shape": self._matrix.shape, "entries": int(self._matrix.nnz)}


NAMED = {"overcomplete": OvercompletePrior, "complete": CompletePrior, "identity": IdentityPrior}


def as_prior(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if hasattr(prior, "tocsr"):
        return SparsePrior(prior)
    return NAMED[one_of("prior", prior, NAMED)]()  # type: ignore[no-any-return]


def describe_prior(prior: Prior) -> dict[str, Any]:
    """Ready for JSON."""
    return prior._describe()


def matrix_parts(prior: Any) -> list[Host]:
    """The arrays that define a user's own Ψ, which its description leaves out; else none."""
    if not isinstance(prior, SparsePrior):
        return []
    return [prior._matrix.indptr, prior._matrix.indices, prior._matrix.data, prior._groups]


def is_default(prior: Any) -> bool:
    return isinstance(prior, OvercompletePrior) and not (prior._offsets or prior._boundary)


def couples_slices(prior: Any, grid: Grid) -> bool:
    return isinstance(prior, StencilPrior) and any(dz for dz, _, _ in prior._directions(grid))


def _leaves(count: int, step: int) -> Host:
    return (np.arange(count) + step < 0) | (np.arange(count) + step >= count)


def _are_offsets(offsets: Any) -> bool:
    try:
        array = np.array(offsets)
    except ValueError:
        return False
    return (
        array.ndim == 2
        and array.shape[1] in (2, 3)
        and array.dtype.kind in "iu"
        and bool(array.any(axis=1).all())
        and len(np.unique(array, axis=0)) == len(array)
    )
