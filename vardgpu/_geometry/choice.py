"""The grid that a user's shape or voxel size stands for."""

from typing import Any

import numpy as np

from .._errors import InputError
from .base import Geometry, optics_of
from .grid import Grid, grid_like, lattice_of


def choose_grid(geometry: Geometry, grid: Any, voxel_size: Any) -> Grid:
    """The default grid's field, with another shape or voxel size if one is given."""
    if isinstance(grid, Grid):
        if voxel_size is not None:
            raise InputError(
                "grid is a vg.Grid, which has its own voxel size. Leave voxel_size out."
            )
        return grid
    usual = geometry.default_grid()
    field = np.multiply(lattice_of(usual).shape, lattice_of(usual).sides)
    if grid is None and voxel_size is None:
        return usual
    given = [] if grid is None else np.ravel(grid).tolist()
    given *= 2 if len(given) == 1 else 1
    if len(given) > len(usual.shape):
        raise InputError(f"grid is {grid}, but this scan needs {len(usual.shape)} numbers at most.")
    size = voxel_size or field[2] / Grid(given).shape[-1]
    lengths = lattice_of(Grid((1, 1, 1), size)).sides
    lengths = (lattice_of(usual).sides[0], *lengths[1:]) if optics_of(geometry).planar else lengths
    shape = np.ceil(field / lengths - 1e-6).astype(int).tolist()
    return grid_like(usual, shape[: 3 - len(given)] + given, lengths)
