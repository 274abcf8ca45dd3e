"""How much of the object a scan leaves undetermined, from its geometry alone."""

import numpy as np

from .._types import Host
from .frames import cameras
from .grid import Grid, lattice_of
from .optics import Optics

ACROSS, MOST_LEVELS = 9, 33  # points at which it is found: across a slice, and along z
MOST_VIEWS = 180
DIRECTIONS = 60
STEP_SLACK = 1.0  # a plane within this many steps between views of a ray counts as measured
WIDEST_STEP = 0.2  # radians; sparser views leave gaps of their own
MISSING_ANGLES = 0.08  # a larger share of directions, unmeasured at the middle, shapes the image


def unmeasured_at_middle(optics: Optics, grid: Grid) -> float:
    lattice = lattice_of(grid)
    middle = Grid((1, *lattice.shape[1:]), lattice.sides)
    return round(float(unmeasured_share(optics, middle)[0][ACROSS // 2, ACROSS // 2, 0]), 3)


def unmeasured_share(optics: Optics, grid: Grid) -> tuple[Host, Grid]:
    """(y, x, z), on a coarse grid over the same box: the share of edges that no ray runs along.

    An edge can be seen only by rays that lie in its plane. The share is 0 for a complete scan, 1/2
    for 90° of a parallel beam, and 1 where no ray passes.
    """
    lattice = lattice_of(grid)
    shape = (1 if optics.planar else min(lattice.shape[0], MOST_LEVELS), ACROSS, ACROSS)
    sides = np.multiply(lattice.shape, lattice.sides) / shape
    coarse = Grid(shape, sides.tolist(), support="box")
    views = np.unique(np.linspace(0, optics.views - 1, MOST_VIEWS).astype(int))
    if optics.views > MOST_VIEWS:  # evenly by angle, whatever order they were taken in
        views = np.argsort(optics.headings, kind="stable")[views]
    z, y, x = (np.broadcast_to(a, shape).transpose(1, 2, 0).ravel() for a in coarse.coordinates())
    points = np.stack([x, y, z], axis=1)
    reach = np.hypot(x / lattice.half_extent[0], y / lattice.half_extent[1])
    points[:, :2] /= np.maximum(reach / 0.9, 1)[:, None]  # the corners stand for the rim

    headings = np.unique(np.round(optics.headings[views] % (2 * np.pi), 6))
    step = float(np.quantile(np.diff(headings), 0.9)) if len(headings) > 1 else 0.0
    slack = np.sin(min(max(STEP_SLACK * step, 0.03), WIDEST_STEP))
    source, normals = optics.parts()[0][views], _normals(optics.planar)
    maps, shares = cameras(optics, grid)[views].reshape(-1, 4, 4), []
    for some in np.array_split(points, -(-len(points) // MOST_LEVELS)):  # little memory at once
        rays = source[None] if optics.parallel else some[:, None] - source
        rays = (rays / np.linalg.norm(rays, axis=-1, keepdims=True)).astype(np.float32)
        along = (np.abs(rays @ normals.T) <= slack) & _seen(optics, grid, maps, some)[..., None]
        shares.append(1 - along.any(axis=1).mean(axis=1))
    return np.concatenate(shares).reshape(ACROSS, ACROSS, -1).astype(np.float32), coarse


def _seen(optics: Optics, grid: Grid, maps: Host, points: Host) -> Host:
    """(point, view): whether the point's shadow falls on the detector."""
    dz, dy, dx = lattice_of(grid).sides
    middle = (np.array(lattice_of(grid).stored_shape) - 1) / 2
    indices = points[:, [1, 0, 2]] / [-dy, dx, dz] + middle
    places = np.c_[indices, np.ones(len(points))].astype(np.float32)
    column, row, depth = (places @ maps[:, k].T for k in range(3))
    column, row = column / depth, row / depth
    if optics.curved:
        column = maps[:, 3, 0] + maps[:, 3, 1] * np.arctan(column)
    seen = (column > -1) & (column < optics.columns)
    return seen if optics.planar else seen & (row > -1) & (row < optics.rows)


def _normals(planar: bool) -> Host:
    """(direction, 3), evenly over half a circle or half a sphere."""
    place = (np.arange(DIRECTIONS) + 0.5) / DIRECTIONS
    z = 0 * place if planar else place
    turn = np.pi * (place if planar else np.arange(DIRECTIONS) * (3 - 5**0.5))
    level = np.sqrt(1 - z**2)
    return np.stack([level * np.cos(turn), level * np.sin(turn), z], axis=1).astype(np.float32)
