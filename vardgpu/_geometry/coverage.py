"""What a scanner sees: its field of view, and whether a grid suits it."""

import numpy as np

from .._errors import InputError
from .._types import Host
from .base import Geometry
from .grid import Grid


def axis_offsets(geometry: Geometry, columns: Host, views: Host | slice = slice(None)) -> Host:
    """(view, pixel): the signed distance by which the middle row's rays pass the axis."""
    middle = np.full(len(columns), ((geometry.rows or 1) - 1) / 2)
    point, direction = geometry._lines(columns, middle, views)
    level = np.maximum(np.hypot(direction[..., 0], direction[..., 1]), 1e-12)
    return (point[..., 0] * direction[..., 1] - point[..., 1] * direction[..., 0]) / level


def field_radii(geometry: Geometry) -> tuple[float, float]:
    """How far from the axis the detector's nearer and further edges reach."""
    edges = np.abs(axis_offsets(geometry, np.array([-0.5, geometry.columns - 0.5])))
    return float(np.median(edges.min(axis=1))), float(np.median(edges.max(axis=1)))


def is_full_turn(headings: Host) -> bool:
    """Whether the views go all the way round, with no gap much larger than the rest."""
    ordered = np.sort(headings % (2 * np.pi))
    gaps = np.sort(np.diff(ordered, append=ordered[0] + 2 * np.pi))
    return len(gaps) > 2 and bool(gaps[-1] < min(max(2.5 * gaps[-2], 0.1), 0.6 * np.pi))


def views_by_angle(geometry: Geometry) -> Host:
    """The views in order round the circle, or along a helix."""
    headings = np.round(geometry._headings() % (2 * np.pi), 9) % np.round(2 * np.pi, 9)
    return np.lexsort((headings, np.round(_climb(geometry), 6)))


def _climb(geometry: Geometry) -> Host:
    """(view,): the source's height, in detector heights, along a helix; else zeros."""
    source, _, _, v = geometry._parts()
    height = np.linalg.norm(v[0]) * (geometry.rows or 1) / magnification(geometry)
    helix = not geometry._parallel and np.ptp(source[:, 2]) > height / 4
    return source[:, 2] / height if helix else np.zeros(len(source))


def views_per_voxel(geometry: Geometry) -> float:
    """About how many views see a voxel."""
    near, far = field_radii(geometry)
    offset = far > 1.5 * near and is_full_turn(geometry._headings())
    return len(geometry.vectors) / max(float(np.ptp(_climb(geometry))), 1) / (2 if offset else 1)


def magnification(geometry: Geometry) -> float:
    if geometry._parallel:
        return 1.0
    source, centre, u, v = geometry._parts()
    if geometry._curved:
        return float(np.median(np.linalg.norm(centre - source, axis=1) / np.hypot(*source.T[:2])))
    normal = np.cross(u, v)
    target = np.zeros_like(source)
    if np.ptp(source[:, 2]) > 0:  # a helix looks at the axis at its own height
        target[:, 2] = source[:, 2]
    to_detector = np.sum((centre - source) * normal, axis=1)
    to_axis = np.sum((target - source) * normal, axis=1)
    if np.any(to_detector * to_axis <= 0):
        raise InputError("The detector never sees the grid: the source faces away from the axis.")
    return float(np.median(to_detector / to_axis))


def default_grid(geometry: Geometry) -> Grid:
    source, _, u, v = geometry._parts()
    scale = magnification(geometry)
    width, height = (float(np.median(np.linalg.norm(step, axis=1))) / scale for step in (u, v))
    side = geometry.columns
    near, far = field_radii(geometry)
    if far > 1.1 * near and is_full_turn(geometry._headings()):  # an offset axis widens the field
        side = int(np.ceil(2 * far / width - 1e-6))
    elif not geometry._parallel and side * width / 2 > 1.1 * far:  # a wide fan
        side = int(np.ceil(2 * far / width))
    if geometry.rows is None:
        return Grid((side, side), width)
    slices = geometry.rows
    if not geometry._planar and not geometry._parallel:
        centre_row = getattr(geometry, "center_row", (slices - 1) / 2)
        slices += int(np.round(np.ptp(source[:, 2]) / height + abs(2 * centre_row - slices + 1)))
    return Grid((slices, side, side), (height, width, width))


def check_pairing(geometry: Geometry, grid: Grid) -> None:
    """Raises InputError unless the scanner can image the grid."""
    if not isinstance(geometry, Geometry):
        raise InputError(f"geometry must be a scanner such as vg.ParallelBeam, not {geometry!r}.")
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a vg.Grid, not {grid!r}.")
    if geometry._planar and grid._shape[0] != (geometry.rows or 1):
        raise InputError(
            f"grid has shape {grid.shape}, but the geometry has rows={geometry.rows}. In parallel "
            "and fan beams row k is slice k, so the grid needs one slice for each row."
        )
    if not geometry._planar and len(grid.shape) != 3:
        raise InputError(f"grid has shape {grid.shape}, but this geometry needs (z, y, x).")
    if not geometry._parallel:
        _check_source(geometry, grid)
    if not _sees(geometry, grid):
        raise InputError(
            "The detector never sees the grid: every ray misses it. Check center, pixel_size and "
            "voxel_size, and look at vg.plot_geometry(geometry, grid)."
        )


def source_clearance(geometry: Geometry, grid: Grid) -> Host:
    """(view,): how far in front of the source the support begins."""
    source, centre, u, v = geometry._parts()
    normal = centre - source if geometry._curved else np.cross(u, v)
    normal = normal * np.sign(np.sum(normal * (centre - source), axis=1, keepdims=True))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    reach = np.abs(normal) * grid._half_extent
    level = np.hypot(*reach.T[:2]) if grid.support == "cylinder" else reach[:, :2].sum(axis=1)
    return -np.sum(normal * source, axis=1) - level - reach[:, 2]


def _check_source(geometry: Geometry, grid: Grid) -> None:
    clearance = source_clearance(geometry, grid)
    view = int(clearance.argmin())
    if clearance[view] > 0:
        return
    distance = np.linalg.norm(geometry.vectors[view, :3])
    if distance > np.linalg.norm(grid._half_extent):
        raise InputError(
            f"The detector never sees the grid in view {view}: the grid is behind or beside the "
            "source. Check the signs of the source and detector positions."
        )
    raise InputError(
        f"The source is inside the grid in view {view}: it is {distance:.4g} from the centre, and "
        f"the grid reaches {grid._radius:.4g}. Check source_distance, voxel_size and their unit."
    )


def _sees(geometry: Geometry, grid: Grid) -> bool:
    """Whether the shadow of the grid's box meets the detector in any view."""
    from .frames import cameras

    maps = cameras(geometry, grid).astype(float).reshape(-1, 4, 4)
    ny, nx, nz = grid._stored_shape
    corners = np.array(
        [[y, x, z, 1] for y in (-0.5, ny - 0.5) for x in (-0.5, nx - 0.5) for z in (-0.5, nz - 0.5)]
    )
    column, row, depth = np.moveaxis(maps[:, :3] @ corners.T, 1, 0)
    depth = np.maximum(depth, 1e-9)
    column, row = column / depth, row / depth
    if geometry._curved:
        column = maps[:, 3, :1] + maps[:, 3, 1:2] * np.arctan(column)
    seen = (column.max(axis=1) >= -0.5) & (column.min(axis=1) <= geometry.columns - 0.5)
    if not geometry._planar:
        seen &= (row.max(axis=1) >= -0.5) & (row.min(axis=1) <= (geometry.rows or 1) - 0.5)
    return bool(seen.any())
