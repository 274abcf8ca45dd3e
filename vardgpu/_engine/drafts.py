"""Drafts of a cone's whole volume, which tell each slab what its rays cross outside it."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backends.base import Backend
from .._geometry.base import Geometry, optics_of
from .._geometry.coverage import pixel_on_axis, views_by_angle, views_per_voxel
from .._geometry.grid import Grid, grid_like, lattice_of
from .._model.ledger import Ledger
from .._model.problem import Problem
from .._operators.filters import resample
from .._operators.sources import Source, binned
from .._types import Array, Host
from .plan import Plan
from .problems import build_problem, build_projector, build_solver
from .settings import Settings
from .slabs import Slab, slices_crossed

LONGEST_SIDE = 192  # of the coarse volume
LEAST_FACTOR = 2

# Gives some slices of the padded grid as a (y, x, z) volume of the solvers, on the device.
Draft = Callable[[Backend, Plan, range], Array]


@dataclass(frozen=True)
class CoarseDraft:
    volume: Host
    grid: Grid

    def __call__(self, backend: Backend, plan: Plan, slices: range) -> Array:
        grid = plan.for_slab(len(slices)).working
        height = (slices.start + slices.stop - plan.slices) / 2 * lattice_of(plan.grid).sides[0]
        out = backend.empty(lattice_of(grid).stored_shape)
        return resample(backend, backend.upload(self.volume), self.grid, grid, out, height)


def coarse_scan(geometry: Geometry, plan: Plan) -> tuple[Plan, int, Host]:
    """The draft's plan, the pixels a side that it bins, and its views."""
    optics, lattice = optics_of(geometry), lattice_of(plan.working)
    factor = max(
        math.ceil(math.prod(lattice.shape) ** (1 / 3) / LONGEST_SIDE),
        LEAST_FACTOR * plan.factors[1],
    )
    shape = [math.ceil(side / factor) for side in lattice.shape]
    grid = grid_like(plan.grid, shape, np.multiply(lattice.sides, lattice.shape) / shape)
    pixels = round(factor * min(lattice.sides[1:]) / pixel_on_axis(optics))
    views = views_by_angle(optics)[:: max(int(views_per_voxel(optics) // shape[1]), 1)]
    coarse = dataclasses.replace(plan, grid=grid, margins=(0, 0, 0), factors=(1, 1, 1))
    return coarse, int(np.clip(pixels, 1, min(optics.rows, optics.columns))), views


def coarse_draft(
    backend: Backend, source: Source, plan: Plan, settings: Settings
) -> tuple[CoarseDraft, float]:
    """Also returns the passes that it took."""
    coarse_plan, pixels, views = coarse_scan(source.geometry, plan)
    scatter = None if settings.scatter is None else float(np.mean(settings.scatter))
    plain = Settings(
        edges="smooth", stripes=0.0, hardening=settings.term("hardening"), scatter=scatter
    )
    coarse, ledger = binned(backend, source, pixels, pixels, views), Ledger(math.inf)
    problem = build_problem(backend, coarse, coarse_plan, plain, ledger)
    build_solver(problem, coarse.geometry, plain).warm_up()
    share = math.prod(coarse.geometry.shape) / math.prod(source.geometry.shape) / pixels
    return CoarseDraft(
        np.array(backend.download(problem.mean)), coarse_plan.grid
    ), share * ledger.passes


def add_outside(
    problem: Problem, geometry: Geometry, plan: Plan, settings: Settings, slab: Slab, draft: Draft
) -> None:
    """Tells the slab's problem what its rays meet in the other slices of the whole `geometry`."""
    crossed, step = slices_crossed(geometry, plan, slab.rows, slab.views), len(slab.solved)
    for side in (range(crossed.start, slab.solved.start), range(slab.solved.stop, crossed.stop)):
        for start in side[::step]:
            slices = range(start, min(start + step, side.stop))
            grid, rays = plan.for_slab(len(slices)).working, slab.geometry(geometry, plan, slices)
            projector = build_projector(
                problem.backend, rays, grid, plan, settings, problem.data.order
            )
            volume = draft(problem.backend, plan, slices)
            projector.mask(volume)
            problem.add_known(volume, projector)
