"""Where the user says that the object can be."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Host
from .grid import Grid, lattice_of
from .plan import Plan


@dataclass(frozen=True, eq=False)
class Mask:
    """It speaks for the grid's support only: the object may be anywhere in the padding.

    Attributes:
        shape: as it was given.
        bits: (z, y, x), packed along x, since every worker holds all of it.
        uniform: its one slice holds for all slices, those of the padding too.
    """

    shape: tuple[int, ...]
    bits: Host
    uniform: bool
    digest: str = ""

    @classmethod
    def of(cls, values: Host) -> "Mask":
        if values.ndim not in (2, 3) or not values.size:
            raise InputError(
                f"mask has shape {values.shape}; give one shaped like the grid, or like one slice."
            )
        planes, top = values.reshape(-1, *values.shape[-2:]), values.max()
        if not all(((plane == 0) | (plane == top)).all() for plane in planes):
            raise InputError(
                "mask must be Boolean, or hold only 0 and one positive value, but runs from "
                f"{values.min()} to {top} with others. Compare it with a threshold first."
            )
        if top <= 0:
            raise InputError("mask has no voxel set. Set those where the object can be.")
        bits = np.stack([np.packbits(plane != 0, axis=1) for plane in planes])
        return cls(values.shape, bits, len(bits) == 1, hashlib.sha256(bits.data).hexdigest()[:20])

    def describe(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "digest": self.digest}

    def check(self, grid: Grid) -> None:
        shape = lattice_of(grid).shape
        if self.shape[-2:] != shape[1:] or len(self.bits) not in (1, shape[0]):
            one = f", or one slice of {shape[1:]}" * (len(grid.shape) == 3)
            raise InputError(
                f"mask has shape {self.shape}, but the grid needs {grid.shape}{one}. Draw it on an "
                "image with the same grid, rows and binning."
            )

    def for_slab(self, plan: Plan, slices: range) -> "Mask":
        """For these slices of the padded grid, as a grid of their own."""
        if self.uniform:
            return self
        bits = np.stack([self._packed(plan, z) for z in slices])
        return replace(self, shape=(len(slices), *self.shape[1:]), bits=bits)

    def working(self, plan: Plan) -> Host:
        """(y, x, z) float32 on the grid that is solved on: 1 where the object can be, else 0."""
        (fine_z, fine, _), out = plan.factors, self._padded(plan, range(plan.slices))
        out = out.transpose(1, 2, 0).repeat(fine, 0).repeat(fine, 1).repeat(fine_z, 2)
        return np.ascontiguousarray(out, np.float32)

    def coarse(self, plan: Plan, grid: Grid) -> "Mask":
        """For a coarser grid over the padded one. A voxel is set if any that it touches is."""
        nz, ny, nx = lattice_of(grid).shape
        planes = []
        for slices in [range(1)] if self.uniform else _touched(plan.slices, nz):
            plane: Host = self._padded(plan, slices).max(axis=0)
            for count in (ny, nx):
                plane = np.stack([plane[run].any(axis=0) for run in _touched(len(plane), count)], 1)
            planes.append(plane)
        return Mask((len(planes), ny, nx), np.packbits(planes, axis=2), self.uniform)

    def _packed(self, plan: Plan, z: int) -> Host:
        if self.uniform:
            return self.bits[0]
        inside = z in plan.delivered
        return self.bits[z - plan.margins[0]] if inside else np.full_like(self.bits[0], 255)

    def _padded(self, plan: Plan, slices: range) -> Host:
        """(z, y, x) Booleans, for these slices of the padded grid."""
        bits, (_, y, x) = np.stack([self._packed(plan, z) for z in slices]), plan.margins
        given = np.unpackbits(bits, axis=2, count=self.shape[-1]).view(bool)
        given |= ~plan.for_slab(1).grid.mask()
        return np.pad(given, ((0, 0), (y, y), (x, x)), constant_values=True)


def _touched(fine: int, coarse: int) -> list[range]:
    """For each of `coarse` cells, those of `fine` cells over the same length that it overlaps."""
    return [range(k * fine // coarse, -(-(k + 1) * fine // coarse)) for k in range(coarse)]
