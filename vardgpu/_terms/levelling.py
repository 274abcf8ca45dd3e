"""Moves the rings that are left in the image into the pixels' offsets, and true ones back."""

import math

import numpy as np

from .._geometry.base import Geometry, optics_of
from .._geometry.coverage import axis_offsets, climb, level_row
from .._geometry.frames import cameras
from .._geometry.grid import Grid, lattice_of
from .._geometry.optics import Optics
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._operators.filters import resample
from .._solvers.fast import FastSolver
from .._types import Array, Host
from .ring_finder import RingFinder

FEWEST_RADII, MOST_RADII = 12, 192  # the solve itself removes the rings that are finer
BOTH_SIDES = 0.7  # the detector's nearer edge must reach this share of the further one's distance
TILT = 0.05  # the sine of the level row's rise
WORSE = 1.2  # a ring and its stripes fit alike, so what raises the misfit by this was no ring
VIEWS = 8  # that stand for all, as every view sees a ring alike


def level_rings(solver: FastSolver, geometry: Geometry, plan: Plan) -> None:
    """Ends a solve that found stripes, where they make rings and the passes allow it."""
    problem, offsets = solver.problem, solver.problem.likelihood.offsets
    if not (offsets and offsets.free) or problem.ledger.left() < 4:
        return
    with solver.lent_volumes() as (rings, _, spare, *_):
        if _find(problem, optics_of(geometry), plan, spare, rings) is None:
            return
        before = problem.deviance()
        problem.backend.combine(problem.mean, problem.mean, 1.0, rings, -1.0)
        problem.backend.power(problem.mean, problem.mean, 1)
        views = problem.data.views[: min(VIEWS, problem.projector.batch)]
        problem.projector.forward(views, rings, shadows := problem.rays[: len(views)])
        problem.spend(views, 0.5)
        offsets.take_up(shadows)
    solver.settle_or_undo(WORSE * before)


def _find(problem: Problem, optics: Optics, plan: Plan, one: Array, other: Array) -> Array:
    """Returns `other`, which holds the rings; or None, for a scan in which they cannot be found."""
    backend, lattice, places = problem.backend, lattice_of(plan.working), _places(optics)
    if places is None or plan.misses_angles:
        return None
    reach = min(*lattice.half_extent[:2], -places.min(), places.max())
    step = max(*lattice.sides[1:], np.abs(np.diff(places)).max(), reach / MOST_RADII)
    if reach < FEWEST_RADII * step:
        return None
    shape = [math.ceil(2 * half / step - 1e-3) for half in lattice.half_extent[1::-1]]
    grid = Grid((lattice.shape[0], *shape), (lattice.sides[0], step, step))
    coarse = one.reshape(-1)[: math.prod(grid.shape)].reshape(lattice_of(grid).stored_shape)
    slices = backend.download(resample(backend, problem.mean, plan.working, grid, coarse))
    find = RingFinder(np.hypot(*Grid(shape).coordinates()), places / step, round(reach / step))
    assert problem.likelihood.offsets
    values, spread = problem.likelihood.offsets.usual(), problem.likelihood.terms.stripes
    unit = plan.reference * step
    for z, row in enumerate(_rows(optics, plan.working)):
        seen = 0 <= row < optics.rows
        slices[..., z] = find(unit * slices[..., z], values[:, row], spread) / unit if seen else 0
    backend.write(coarse, slices)
    problem.projector.mask(resample(backend, coarse, grid, plan.working, other))
    return other


def _places(optics: Optics) -> Host | None:
    """(column,): how far each passes the axis, if that is so in every view and on both sides."""
    views = np.linspace(0, optics.views - 1, 4 * VIEWS).astype(int)
    each = axis_offsets(optics, np.arange(optics.columns), views)
    places = each.mean(axis=0)
    near, far = sorted((-places.min(), places.max()))
    steady = np.ptp(each, axis=0).max() < 2 * far / optics.columns
    level = not climb(optics).any() and level_row(optics)[1] < TILT
    return places if steady and level and near > BOTH_SIDES * far else None


def _rows(optics: Optics, grid: Grid) -> Host:
    """(z,): the row that sees each slice where the axis meets it."""
    ny, nx, nz = lattice_of(grid).stored_shape
    if optics.planar:
        return np.arange(nz)
    points = np.array([[(ny - 1) / 2, (nx - 1) / 2, z, 1] for z in range(nz)])
    _, row, depth, _ = cameras(optics, grid)[0].reshape(4, 4) @ points.T
    return np.round(row / depth).astype(int)
