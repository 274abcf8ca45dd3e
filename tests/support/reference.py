"""Independent float64 references. Nothing here calls the package's own arithmetic."""

import numpy as np
import scipy.sparse

from vardgpu._geometry.base import optics_of


def relative_error(found, expected):
    expected = np.asarray(expected, float)
    return np.linalg.norm(np.asarray(found, float) - expected) / np.linalg.norm(expected)


def lines(geometry, column_shift=0.0, row_shift=0.0):
    """A point and a unit direction for each ray, (ray, 3), in the order of the projections."""
    source, centre, u, v = (part[:, None, None] for part in np.split(geometry.vectors, 4, axis=1))
    rows = 1 if optics_of(geometry).planar else geometry.rows
    across = (np.arange(geometry.columns) + column_shift - (geometry.columns - 1) / 2)[:, None]
    up = (np.arange(rows) + row_shift - (rows - 1) / 2)[:, None, None]
    pixel = centre + across * u + up * v
    if optics_of(geometry).curved:
        central = (centre - source)[..., :1] + 1j * (centre - source)[..., 1:2]
        step = ((u[..., :1] + 1j * u[..., 1:2]) / central).imag
        turned = central * np.exp(1j * across * step)
        pixel = source + np.concatenate([turned.real, turned.imag, 0 * turned.real], axis=-1)
    direction = np.broadcast_to(
        source if optics_of(geometry).parallel else pixel - source, pixel.shape
    )
    direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    return pixel.reshape(-1, 3), direction.reshape(-1, 3)


def chords(point, direction, low, high):
    """(ray, box): the length of each line in each box, given by corners (box, 3)."""
    direction = np.where(np.abs(direction) < 1e-14, 1e-300, direction)[:, None]
    a, b = (low - point[:, None]) / direction, (high - point[:, None]) / direction
    return np.maximum(np.maximum(a, b).min(axis=-1) - np.minimum(a, b).max(axis=-1), 0)


def dense_matrix(geometry, grid, **shifts):
    """Φ, by clipping every ray to every voxel. Rays must not run along a face."""
    nz, ny, nx = (1, *grid.shape)[-3:]
    dz, dy, dx = (1, *np.broadcast_to(grid.voxel_size, len(grid.shape)))[-3:]
    layers = 1 if optics_of(geometry).planar else nz
    k, j, i = np.indices((layers, ny, nx)).reshape(3, -1)
    centres = np.stack(
        [(i - (nx - 1) / 2) * dx, ((ny - 1) / 2 - j) * dy, (k - (layers - 1) / 2) * dz], axis=1
    )
    half = np.array([dx, dy, dz]) / 2
    matrix = chords(*lines(geometry, **shifts), centres - half, centres + half)
    if grid.support == "cylinder":
        matrix *= np.hypot(centres[:, 0] / (nx * dx), centres[:, 1] / (ny * dy)) <= 0.5
    if optics_of(geometry).planar and nz > 1:
        by_view = matrix.reshape(-1, geometry.columns, ny * nx)
        matrix = np.einsum("vcp,rz->vrczp", by_view, np.eye(nz)).reshape(-1, nz * ny * nx)
    return matrix


def difference_matrices(grid, directions, free=()):
    """One matrix for each direction: row j is voxel j less its neighbour."""
    mask = grid.mask()
    matrices = []
    for direction in directions:
        matrix = scipy.sparse.lil_array((mask.size, mask.size))
        for index in np.argwhere(mask):
            other = index + direction
            outside = [a for a in range(mask.ndim) if not 0 <= other[a] < mask.shape[a]]
            row = np.ravel_multi_index(index, mask.shape)
            if not outside and mask[tuple(other)]:
                matrix[row, np.ravel_multi_index(other, mask.shape)] = -1
            elif any(axis in free for axis in outside or np.flatnonzero(direction)):
                continue
            matrix[row, row] = 1
        matrices.append(matrix.toarray())
    return matrices
