"""What a scanner sees: its field of view, and how its views cover the circle."""

import numpy as np

from .._errors import InputError
from .._types import Host
from .grid import Grid
from .optics import Optics

# The ratio of the detector's two sides, measured from the axis. Below the first, the axis is merely
# off centre. Above the second, most of the field is seen from one side only.
OFFSET_AXIS, MOSTLY_SEEN_ONCE = 1.1, 1.5
# A gap between views that is this many times the next widest is a missing wedge.
WEDGE = 2.5
# Radians. A gap below the first is never a missing wedge, and one above the second always is.
SMALL_GAP, WIDE_GAP = 0.1, 0.6 * np.pi
# A fan whose detector, scaled to the axis, is this much wider than its field gets a smaller grid.
WIDE_FAN = 1.1


def axis_offsets(optics: Optics, columns: Host, views: Host | slice = slice(None)) -> Host:
    """(view, pixel): the signed distance by which the middle row's rays pass the axis."""
    middle = np.full(len(columns), (optics.rows - 1) / 2)
    point, direction = optics.lines(columns, middle, views)
    level = np.maximum(np.hypot(direction[..., 0], direction[..., 1]), 1e-12)
    return (point[..., 0] * direction[..., 1] - point[..., 1] * direction[..., 0]) / level


def mirrored_columns(optics: Optics) -> Host:
    """(column,): where the axis is passed as far off on its other side; NaN beyond the detector."""
    columns = np.arange(optics.columns)
    places = axis_offsets(optics, columns, slice(1))[0]
    order = np.argsort(places)
    return np.interp(-places, places[order], columns[order], left=np.nan, right=np.nan)


def field_radii(optics: Optics) -> tuple[float, float]:
    """How far from the axis the detector's nearer and further edges reach."""
    edges = np.abs(axis_offsets(optics, np.array([-0.5, optics.columns - 0.5])))
    return float(np.median(edges.min(axis=1))), float(np.median(edges.max(axis=1)))


def is_full_turn(headings: Host) -> bool:
    """Whether the views go all the way round, with no gap much larger than the rest."""
    ordered = np.sort(headings % (2 * np.pi))
    gaps = np.sort(np.diff(ordered, append=ordered[0] + 2 * np.pi))
    return len(gaps) > 2 and bool(gaps[-1] < min(max(WEDGE * gaps[-2], SMALL_GAP), WIDE_GAP))


def has_offset_axis(optics: Optics, ratio: float = OFFSET_AXIS) -> bool:
    """Whether this is a full turn whose axis was moved aside to widen the field of view."""
    near, far = field_radii(optics)
    return far > ratio * near and is_full_turn(optics.headings)


def views_by_angle(optics: Optics) -> Host:
    """The views in order round the circle, or along a helix."""
    headings = np.round(optics.headings % (2 * np.pi), 9) % np.round(2 * np.pi, 9)
    return np.lexsort((headings, np.round(climb(optics), 6)))


def climb(optics: Optics) -> Host:
    """(view,): the source's height, in detector heights, along a helix; else zeros."""
    source, _, _, v = optics.parts()
    height = np.linalg.norm(v[0]) * optics.rows / magnification(optics)
    helix = not optics.parallel and np.ptp(source[:, 2]) > height / 4
    return source[:, 2] / height if helix else np.zeros(len(source))


def level_row(optics: Optics) -> tuple[float, float]:
    """The row, or the middle of the rows, whose rays rise least; and the sine of their rise."""
    rows = np.arange(optics.rows)
    direction = optics.lines(np.full(len(rows), (optics.columns - 1) / 2), rows, slice(1))[1]
    rise = np.abs(direction[0, :, 2])
    return float(rows[rise <= rise.min() + 1e-9].mean()), float(rise.min())


def rows_about(optics: Optics, middle: float, count: int) -> slice:
    """This many rows, or all, as nearly centred on `middle` as the detector allows."""
    first = int(np.clip(round(middle - (count - 1) / 2), 0, max(optics.rows - count, 0)))
    return slice(first, min(first + count, optics.rows))


def views_per_voxel(optics: Optics) -> float:
    """About how many views see a voxel."""
    offset = has_offset_axis(optics, MOSTLY_SEEN_ONCE)
    return optics.views / max(float(np.ptp(climb(optics))), 1) / (2 if offset else 1)


def views_for_subsets(optics: Optics, *, learning: bool) -> float:
    """The views that a solver may count on, when it chooses how many subsets will not resonate.

    A helix's subsets share a voxel's views unevenly. A full turn in a plane measures each line
    twice, which matters while `learning`: no objective then checks the steps, and their swing would
    be taken for noise.
    """
    twice = learning and optics.planar and is_full_turn(optics.headings)
    halved = climb(optics).any() or (twice and not has_offset_axis(optics, MOSTLY_SEEN_ONCE))
    return views_per_voxel(optics) / (2 if halved else 1)


def magnification(optics: Optics) -> float:
    if optics.parallel:
        return 1.0
    source, centre, u, v = optics.parts()
    if optics.curved:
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


def pixel_on_axis(optics: Optics) -> float:
    """The width of a detector column, as seen at the axis."""
    return float(np.linalg.norm(optics.vectors[0, 6:9])) / magnification(optics)


def default_grid(optics: Optics, *, stacked: bool) -> Grid:
    source, _, u, v = optics.parts()
    scale = magnification(optics)
    width, height = (float(np.median(np.linalg.norm(step, axis=1))) / scale for step in (u, v))
    side = optics.columns
    far = field_radii(optics)[1]
    if has_offset_axis(optics):
        side = int(np.ceil(2 * far / width - 1e-6))
    elif not optics.parallel and side * width / 2 > WIDE_FAN * far:
        side = int(np.ceil(2 * far / width))
    if not stacked:
        return Grid((side, side), width)
    slices = optics.rows
    if not optics.planar and not optics.parallel:
        slices += int(
            np.round(np.ptp(source[:, 2]) / height + abs(2 * optics.center_row - slices + 1))
        )
    return Grid((slices, side, side), (height, width, width))
