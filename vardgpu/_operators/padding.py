"""A coarse copy of the padded volume, which keeps what lay outside the grid that was asked for.

It has every slice of the padded grid. In the plane its voxels are the means of square blocks.
"""

import math
from collections.abc import Iterable, Sequence

from .._backends.base import Backend
from .._geometry.grid import Grid, lattice_of
from .._geometry.plan import Plan
from .._types import Array

# The copy may have this many voxels, or this share of the image's if that is more.
FREE_VOXELS, IMAGE_SHARE = 1 << 21, 0.5


def coarse_copy(
    backend: Backend, plan: Plan, runs: Iterable[tuple[Array, range]], slices: int
) -> Array:
    """(z, y, x), per unit of length: `slices` consecutive slices of the whole scan's `plan`.

    `runs` gives them in order: a (y, x, z) volume of the solvers, and which of its slices to take,
    counted as on the grid that was asked for.
    """
    fine_z, fine, _ = plan.factors
    sides = [side // fine for side in lattice_of(plan.working).shape[1:]]
    room = max(FREE_VOXELS, IMAGE_SHARE * math.prod(plan.grid.shape))
    wanted = math.ceil(math.sqrt(plan.slices * math.prod(sides) / room))
    ny, nx = (side // min(wanted, *sides) for side in sides)
    width, corner = _blocks(sides, (ny, nx))
    out, done = backend.empty((slices, ny, nx)), 0
    for volume, taken in runs:
        nz, first = len(taken), (fine_z * taken.start, *(fine * k for k in corner))
        part = block_means(backend, volume, (ny, nx, nz), first, fine_z, fine * width)
        backend.gather(out[done : done + nz], part, (1, nx * nz, nz))
        done += nz
    backend.combine(out, out, plan.reference)
    return out


def restored(backend: Backend, copy: Array, padded: Grid) -> Array:
    """A coarse copy, interpolated onto the padded grid as (y, x, z). It is not masked."""
    out = backend.empty(lattice_of(padded).stored_shape)
    coarse = backend.permuted(backend.adopt(copy), (1, 2, 0))
    width, corner = _blocks(out.shape[:2], coarse.shape[:2])
    places: dict[str, float] = {}
    for axis, count, first, step in zip(
        "yxz", coarse.shape, (*corner, 0), (width, width, 1), strict=True
    ):
        places[f"first_{axis}"] = (0.5 - first) / step - 0.5
        places |= {f"step_{axis}": 1 / step, f"coarse_n{axis}": count}
    backend.launch(
        "resample", out.size, out=out, coarse=coarse, nx=out.shape[1], nz=out.shape[2], **places
    )
    return out


def block_means(
    backend: Backend,
    volume: Array,
    shape: tuple[int, int, int],
    first: Sequence[int],
    height: int = 1,
    width: int = 1,
) -> Array:
    """A new (y, x, z) volume of `shape`, from the blocks that begin at `first`, as (z, y, x)."""
    out = backend.empty(shape)
    backend.launch(
        "bin",
        out.size,
        out=out,
        fine=volume,
        nx=shape[1],
        nz=shape[2],
        fine_nx=volume.shape[1],
        fine_nz=volume.shape[2],
        **dict(zip(("first_z", "first_y", "first_x"), first, strict=True)),
        factor=width,
        factor_z=height,
    )
    return out


def _blocks(sides: Sequence[int], counts: Sequence[int]) -> tuple[int, list[int]]:
    """The width of the widest blocks that fit so often in (y, x), and where the first begins."""
    pairs = list(zip(sides, counts, strict=True))
    width = min(side // count for side, count in pairs)
    return width, [(side - count * width) // 2 for side, count in pairs]
