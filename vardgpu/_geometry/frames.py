"""A geometry in voxel indices (y, x, z): the View and Camera records that the kernels read."""

import numpy as np

from .._types import Host
from .grid import Grid, lattice_of
from .optics import Optics


def view_records(optics: Optics, grid: Grid) -> Host:
    """(view, 20) float64, as `View` in kernels/trace.cu."""
    dz, dy, dx = lattice_of(grid).sides
    to_index = np.array([[0, -1 / dy, 0], [1 / dx, 0, 0], [0, 0, 1 / dz]]).T
    middle = (np.array(lattice_of(grid).stored_shape) - 1) / 2
    source, centre, u, v = (part @ to_index for part in optics.parts())
    corner = centre - u * (optics.columns - 1) / 2
    if optics.planar:
        middle[2] = 0
    else:
        corner -= v * (optics.rows - 1) / 2
    zero, arc = np.zeros_like(u), np.zeros((len(u), 2))
    if optics.parallel:
        return np.hstack([corner + middle, u, v, source, zero, zero, arc])
    forward = corner - source
    if optics.curved:
        forward, sideways, step = optics.arc()
        forward, u = forward @ to_index, sideways @ to_index
        arc = step * [-(optics.columns - 1) / 2, 1]
    return np.hstack([source + middle, zero, zero, forward, u, v, arc])


def cameras(optics: Optics, grid: Grid) -> Host:
    """(view, 16) float32, as `Camera` in kernels/camera.h."""
    records = view_records(optics, grid)
    origin, shift_u, shift_v, direction, turn_u, turn_v = np.split(records[:, :18], 6, axis=1)
    inverse = np.linalg.inv(np.stack([shift_u + turn_u, shift_v + turn_v, direction], axis=-1))
    maps = np.zeros((len(records), 4, 4))
    maps[:, :3, :3] = inverse
    maps[:, :3, 3] = -np.einsum("vij,vj->vi", inverse, origin)
    if optics.parallel:
        maps[:, 2] = [0, 0, 0, 1]
    if optics.curved:
        maps[:, 3, 0] = (optics.columns - 1) / 2
        maps[:, 3, 1] = 1 / records[:, 19]
    return maps.reshape(-1, 16).astype(np.float32)
