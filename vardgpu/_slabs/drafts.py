"""Drafts of a cone's whole volume, which tell each slab what its rays cross outside it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backends.base import Backend
from .._geometry.base import Geometry, optics_of
from .._geometry.grid import Grid, lattice_of
from .._geometry.plan import Plan
from .._model.ledger import Ledger
from .._model.problem import Problem
from .._operators.coarse import Coarse, coarse_scan
from .._operators.filters import resample
from .._operators.sources import Source
from .._operators.warped import WarpedProjector
from .._plan.problems import build_problem, build_projector, build_solver
from .._plan.settings import Settings
from .._types import Array, Host
from .slabs import Slab, slices_crossed, stays_level

LONGEST_SIDE = 192  # of the coarse volume
LEAST_FACTOR = 2
DRAFT_STEPS = 16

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


def needs_draft(geometry: Geometry, plan: Plan, settings: Settings) -> bool:
    solid = not optics_of(geometry).planar and settings.method != "fbp"
    return solid and not stays_level(geometry, plan, settings)


def keep_own_rays(problem: Problem, plan: Plan, slab: Slab) -> None:
    """A level ray that passes above or below a slab is another's, and is left out."""
    assert isinstance(projector := problem.projector, WarpedProjector)
    ends = slab.solved.start > 0, slab.solved.stop < plan.slices
    problem.data.alter(functools.partial(projector.drop_beyond, ends=ends))


def draft_scan(geometry: Geometry, plan: Plan) -> Coarse:
    side = math.prod(plan.working.shape) ** (1 / 3)
    return coarse_scan(
        geometry, plan, max(math.ceil(side / LONGEST_SIDE), LEAST_FACTOR * plan.factors[1])
    )


def coarse_draft(
    backend: Backend, source: Source, plan: Plan, settings: Settings
) -> tuple[CoarseDraft, float]:
    """Also returns the passes that it took."""
    coarse, ledger = draft_scan(source.geometry, plan), Ledger(math.inf)
    plain = settings.for_coarse_copy(
        hardening=settings.term("hardening"),
        mask=settings.mask and settings.mask.coarse(plan, coarse.plan.grid),
        max_attenuation=settings.max_attenuation,
    )
    problem = build_problem(backend, coarse.rays(backend, source), coarse.plan, plain, ledger)
    build_solver(problem, coarse.geometry, plain).warm_up()
    fraction = math.prod(coarse.geometry.shape) / math.prod(source.geometry.shape) / coarse.across
    volume = np.array(backend.download(problem.mean))
    return CoarseDraft(volume, coarse.plan.grid), fraction * ledger.passes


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
            projector.height = problem.projector.height
            volume = draft(problem.backend, plan, slices)
            projector.mask(volume)
            problem.add_known(volume, projector)
