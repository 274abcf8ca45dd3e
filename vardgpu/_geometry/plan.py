"""The grid that a scan is solved on, and its scale."""

from dataclasses import dataclass, replace

import numpy as np

from .completeness import MISSING_ANGLES
from .grid import Grid, grid_like, lattice_of


@dataclass(frozen=True)
class Plan:
    """How a scan is solved.

    Attributes:
        margins: voxels of `grid` added on each side, (z, y, x).
        factors: how many times finer the solver's voxels are, (z, y, x).
        reference: the attenuation that the solvers count as 1.
        truncated: the object is wider than the detector.
        sample: the rows of a tall stack on which the settings are learned.
        snr: a typical voxel's attenuation over its noise, if all the others were known.
        peak: about the longest line integral.
        unmeasured: the share of directions that no ray measures, at the grid's middle.
    """

    grid: Grid
    margins: tuple[int, int, int]
    factors: tuple[int, int, int]
    reference: float
    truncated: bool
    sample: slice | None
    peak: float = 0.0
    snr: float = 1.0
    unmeasured: float = 0.0

    @property
    def misses_angles(self) -> bool:
        return self.unmeasured > MISSING_ANGLES

    @property
    def working(self) -> Grid:
        """The grid that is solved on."""
        shape = (
            np.add(lattice_of(self.grid).shape, np.multiply(2, self.margins)) * self.factors
        ).tolist()
        return grid_like(
            self.grid, shape, np.divide(lattice_of(self.grid).sides, self.factors).tolist()
        )

    def for_slab(self, slices: int) -> "Plan":
        """For this many slices of the padded grid, which get no padding of their own along z."""
        lattice = lattice_of(self.grid)
        grid = grid_like(self.grid, (slices, *lattice.shape[1:]), lattice.sides)
        return replace(self, grid=grid, margins=(0, *self.margins[1:]), sample=None)

    def on_grid(self, grid: Grid) -> "Plan":
        """For a grid that is solved on as it is, with no padding and no finer voxels."""
        return replace(self, grid=grid, margins=(0, 0, 0), factors=(1, 1, 1))

    @property
    def delivered(self) -> range:
        """The slices of the padded grid that the user asked for."""
        return range(self.margins[0], self.slices - self.margins[0])

    @property
    def slices(self) -> int:
        """Of the grid that was asked for, with its padding."""
        return lattice_of(self.grid).shape[0] + 2 * self.margins[0]
