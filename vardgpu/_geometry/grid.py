"""The voxel grid."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import InputError, one_of, sides, whole
from .._types import Host

LONGEST_SIDE = 8192  # beyond it, a ray's position is no longer exact in float32


@dataclass(frozen=True, init=False)
class Grid:
    """Voxels centred on the rotation axis.

    Args:
        shape: (y, x) or (z, y, x). Row 0 is the largest y; x and z grow with their index.
        voxel_size: one length, or one for each axis of `shape`, in the geometry's unit.
        support: "cylinder" (inscribed in the grid) or "box". Voxels outside it are zero.
    """

    shape: tuple[int, ...]
    voxel_size: float | tuple[float, ...]
    support: str

    def __init__(
        self,
        shape: Sequence[int],
        voxel_size: float | Sequence[float] = 1.0,
        *,
        support: str = "cylinder",
    ) -> None:
        if np.ndim(shape) != 1 or len(shape) not in (2, 3):
            raise InputError(f"shape must be (y, x) or (z, y, x), but is {shape!r}.")
        checked = tuple(whole("each side of shape", side) for side in shape)
        if max(checked) > LONGEST_SIDE:
            raise InputError(
                f"shape is {checked}, but a side can have at most {LONGEST_SIDE} voxels. "
                "Use larger voxels, or bin the detector."
            )
        lengths = sides("voxel_size", voxel_size, len(checked))
        object.__setattr__(self, "shape", checked)
        object.__setattr__(self, "voxel_size", lengths[0] if len(set(lengths)) == 1 else lengths)
        object.__setattr__(self, "support", one_of("support", support, ("cylinder", "box")))

    def mask(self) -> Host:
        """True in the support; shaped like the grid."""
        first, stop = lattice_of(self).support_ranges().T
        x = np.arange(self.shape[-1])
        plane = (x >= first[:, None]) & (x < stop[:, None])
        return np.broadcast_to(plane, self.shape).copy()

    def coordinates(self) -> tuple[Host, ...]:
        """Voxel centres along each axis of `shape`, as arrays that broadcast to it."""
        axes = [
            (np.arange(count) - (count - 1) / 2) * side
            for count, side in zip(
                self.shape, lattice_of(self).sides[-len(self.shape) :], strict=True
            )
        ]
        axes[-2] = -axes[-2]
        return tuple(np.meshgrid(*axes, indexing="ij", sparse=True))


@dataclass(frozen=True)
class Lattice:
    """A grid as the rest of the package sees it: always with three axes.

    Attributes:
        shape, sides: the voxels along (z, y, x), and their lengths.
    """

    shape: tuple[int, int, int]
    sides: tuple[float, float, float]
    cylinder: bool

    @property
    def stored_shape(self) -> tuple[int, int, int]:
        """(y, x, z): slices are innermost on both back ends."""
        nz, ny, nx = self.shape
        return ny, nx, nz

    @property
    def half_extent(self) -> Host:
        """(x, y, z), from the centre to the faces."""
        return (np.multiply(self.shape, self.sides) / 2)[::-1]

    @property
    def radius(self) -> float:
        """From the axis to the support's furthest point."""
        x, y, _ = self.half_extent
        return float(max(x, y) if self.cylinder else np.hypot(x, y))

    def support_ranges(self) -> Host:
        """(y, 2) int32: for each row, the first supported x and one past the last."""
        _, ny, nx = self.shape
        y = (np.arange(ny) - (ny - 1) / 2) / (ny / 2)
        reach = np.sqrt(1 - y * y) * nx / 2 if self.cylinder else np.full(ny, nx / 2)
        first = np.maximum(np.ceil((nx - 1) / 2 - reach), 0)
        return np.stack([first, nx - first], axis=1).astype(np.int32)


@functools.lru_cache
def lattice_of(grid: Grid) -> Lattice:
    nz, ny, nx = (1, *grid.shape)[-3:]
    lengths = sides("voxel_size", grid.voxel_size, len(grid.shape))
    dz, dy, dx = (lengths[-1], *lengths)[-3:]
    return Lattice((nz, ny, nx), (dz, dy, dx), grid.support == "cylinder")


def grid_like(grid: Grid, shape: Sequence[int], lengths: Sequence[float] | Host) -> Grid:
    """A grid of the same rank and support, from a (z, y, x) shape and sides."""
    rank = len(grid.shape)
    return Grid(shape[-rank:], list(lengths[-rank:]), support=grid.support)
