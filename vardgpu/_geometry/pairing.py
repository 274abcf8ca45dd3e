"""Whether a scanner can image a grid."""

import numpy as np

from .._errors import InputError
from .._types import Host
from .base import Geometry, optics_of
from .frames import cameras
from .grid import Grid, lattice_of
from .optics import Optics

LEVEL = 1e-12  # a tilt below this is rounding
STEEPEST_RISE = 0.68  # in voxels; along a diagonal that is still under one voxel for each layer


def check_pairing(geometry: Geometry, grid: Grid) -> None:
    """Raises InputError unless the scanner can image the grid."""
    if not isinstance(geometry, Geometry):
        raise InputError(f"geometry must be a scanner such as vg.ParallelBeam, not {geometry!r}.")
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a vg.Grid, not {grid!r}.")
    optics = optics_of(geometry)
    if optics.planar and lattice_of(grid).shape[0] != (geometry.rows or 1):
        raise InputError(
            f"grid has shape {grid.shape}, but the geometry has rows={geometry.rows}. In parallel "
            "and fan beams row k is slice k, so the grid needs one slice for each row."
        )
    if not optics.planar and len(grid.shape) != 3:
        raise InputError(f"grid has shape {grid.shape}, but this geometry needs (z, y, x).")
    if not optics.parallel:
        _check_source(optics, grid)
    if not _sees(optics, grid):
        raise InputError(
            "The detector never sees the grid: every ray misses it. Check center, pixel_size and "
            "voxel_size, and look at vg.plot_geometry(geometry, grid)."
        )


def source_clearance(optics: Optics, grid: Grid) -> Host:
    """(view,): how far in front of the source the support begins."""
    source, centre, u, v = optics.parts()
    normal = centre - source if optics.curved else np.cross(u, v)
    normal = normal * np.sign(np.sum(normal * (centre - source), axis=1, keepdims=True))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    reach = np.abs(normal) * lattice_of(grid).half_extent
    level = np.hypot(*reach.T[:2]) if grid.support == "cylinder" else reach[:, :2].sum(axis=1)
    return -np.sum(normal * source, axis=1) - level - reach[:, 2]


def _check_source(optics: Optics, grid: Grid) -> None:
    clearance = source_clearance(optics, grid)
    view = int(clearance.argmin())
    if clearance[view] > 0:
        return
    distance = np.linalg.norm(optics.vectors[view, :3])
    if distance > np.linalg.norm(lattice_of(grid).half_extent):
        raise InputError(
            f"The detector never sees the grid in view {view}: the grid is behind or beside the "
            "source. Check the signs of the source and detector positions."
        )
    raise InputError(
        f"The source is inside the grid in view {view}: it is {distance:.4g} from the centre, and "
        f"the grid reaches {lattice_of(grid).radius:.4g}. Check source_distance, voxel_size and "
        "their unit."
    )


def _sees(optics: Optics, grid: Grid) -> bool:
    """Whether the shadow of the grid's box meets the detector in any view."""
    maps = cameras(optics, grid).astype(float).reshape(-1, 4, 4)
    ny, nx, nz = lattice_of(grid).stored_shape
    corners = np.array(
        [[y, x, z, 1] for y in (-0.5, ny - 0.5) for x in (-0.5, nx - 0.5) for z in (-0.5, nz - 0.5)]
    )
    column, row, depth = np.moveaxis(maps[:, :3] @ corners.T, 1, 0)
    depth = np.maximum(depth, 1e-9)
    column, row = column / depth, row / depth
    if optics.curved:
        column = maps[:, 3, :1] + maps[:, 3, 1:2] * np.arctan(column)
    seen = (column.max(axis=1) >= -0.5) & (column.min(axis=1) <= optics.columns - 0.5)
    if not optics.planar:
        seen &= (row.max(axis=1) >= -0.5) & (row.min(axis=1) <= optics.rows - 0.5)
    return bool(seen.any())


def is_upright(optics: Optics, grid: Grid) -> bool:
    """Whether this is a cone whose columns lie in vertical planes, and whose rays rise gently.

    Then the faster projector of kernels/upright.h applies.
    """
    _, _, u, v = optics.parts()
    if optics.parallel or optics.planar or (v[:, 2] <= 0).any():
        return False
    if max(np.abs(v[:, :2]).max() / v[:, 2].min(), np.abs(u[:, 2]).max() / np.abs(u).max()) > LEVEL:
        return False
    dz, dy, dx = lattice_of(grid).sides
    columns = np.linspace(0, optics.columns - 1, 3).repeat(2)
    direction = np.abs(optics.lines(columns, np.tile([0, optics.rows - 1], 3))[1]) / [dx, dy, dz]
    rise = direction[..., 2] / np.hypot(direction[..., 0], direction[..., 1])
    return bool(
        rise.max() < STEEPEST_RISE and source_clearance(optics, grid).min() > 2 * max(dx, dy)
    )
