"""A geometry in voxel indices (y, x, z): the View and Camera records that the kernels read."""

import numpy as np

from .._types import Host
from .base import Geometry
from .grid import Grid


def view_records(geometry: Geometry, grid: Grid) -> Host:
    """(view, 20) float64, as `View` in kernels/trace.cu."""
    dz, dy, dx = grid._sides
    to_index = np.array([[0, -1 / dy, 0], [1 / dx, 0, 0], [0, 0, 1 / dz]]).T
    middle = (np.array(grid._stored_shape) - 1) / 2
    source, centre, u, v = (part @ to_index for part in geometry._parts())
    corner = centre - u * (geometry.columns - 1) / 2
    if geometry._planar:
        middle[2] = 0
    else:
        corner -= v * ((geometry.rows or 1) - 1) / 2
    zero, arc = np.zeros_like(u), np.zeros((len(u), 2))
    if geometry._parallel:
        return np.hstack([corner + middle, u, v, source, zero, zero, arc])
    forward = corner - source
    if geometry._curved:
        forward, sideways, step = geometry._arc()
        forward, u = forward @ to_index, sideways @ to_index
        arc = step * [-(geometry.columns - 1) / 2, 1]
    return np.hstack([source + middle, zero, zero, forward, u, v, arc])


def cameras(geometry: Geometry, grid: Grid) -> Host:
    """(view, 16) float32, as `Camera` in kernels/camera.h."""
    records = view_records(geometry, grid)
    origin, shift_u, shift_v, direction, turn_u, turn_v = np.split(records[:, :18], 6, axis=1)
    inverse = np.linalg.inv(np.stack([shift_u + turn_u, shift_v + turn_v, direction], axis=-1))
    maps = np.zeros((len(records), 4, 4))
    maps[:, :3, :3] = inverse
    maps[:, :3, 3] = -np.einsum("vij,vj->vi", inverse, origin)
    if geometry._parallel:
        maps[:, 2] = [0, 0, 0, 1]
    if geometry._curved:
        maps[:, 3, 0] = (geometry.columns - 1) / 2
        maps[:, 3, 1] = 1 / records[:, 19]
    return maps.reshape(-1, 16).astype(np.float32)
