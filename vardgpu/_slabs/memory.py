"""How much memory a solve takes."""

from typing import Protocol

import numpy as np

from .._geometry.base import Geometry, optics_of
from .._geometry.grid import lattice_of
from .._geometry.pairing import is_upright
from .._geometry.plan import Plan
from .._model.priors import is_default
from .._operators.views import (
    BEAM_FLOATS,
    COLUMN_FLOATS,
    PLANE_RAY_FLOATS,
    SPACE_RAY_FLOATS,
    views_per_batch,
)
from .._plan.settings import Settings
from .._solvers.sbl import STACKED_PROBES

# Float32 volumes held at once on the grid that is solved on, without the CPU's tile.
VOLUMES = {"vard": 16, "reweighted-l2": 15, "map": 13, "mle": 9, "sbl": 68, "fbp": 3}
DEFAULT_PRIOR_SAVES = 5  # it keeps no links, differences or terms; but it does keep features
TILE_SLICES = 16  # of the CPU's two channels, in a stack
SHEARS, SMALL_SIDE = 3, 512  # it copies one slice or two so often; a small one, for both axes
STORES = 4  # counts, flat, projections and weights
BATCH_BUFFERS = 3 + 2 + 4  # the model's, the projector's, and those that frames pass through
FRAME_BUFFERS = 2 * 2  # FBP's two, which are up to twice as wide as the detector


class Device(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def batch_rays(self) -> int: ...


def stores(geometry: Geometry, settings: Settings) -> int:
    """The values that are kept for each ray."""
    known = settings.models_scanner and not optics_of(geometry).planar
    return STORES + bool(known) + isinstance(settings.term("scatter"), np.ndarray)


def solve_bytes(
    geometry: Geometry, plan: Plan, settings: Settings, backend: Device, *, streamed: bool = False
) -> int:
    """An upper bound on what `solve` allocates on its device."""
    optics, (slices, ny, nx) = optics_of(geometry), lattice_of(plan.working).shape
    voxels, pixels = slices * ny * nx, optics.columns * optics.rows
    batch = views_per_batch(optics, voxels, backend.batch_rays) * pixels
    volumes = VOLUMES[settings.method] + 3 * (settings.probes or 0) + bool(settings.mask)
    if settings.method == "fbp":
        return 4 * (volumes * voxels + (BATCH_BUFFERS + FRAME_BUFFERS) * (batch + pixels))
    if settings.learns and is_default(settings.prior):
        volumes -= DEFAULT_PRIOR_SAVES
    beam = BEAM_FLOATS * (settings.oversample > 1)
    upright = not beam and is_upright(optics, plan.working)
    table, tile = (SPACE_RAY_FLOATS + beam) * batch, 2.4 * voxels
    if optics.planar or upright:
        table = (PLANE_RAY_FLOATS + beam + upright * COLUMN_FLOATS) * optics.views * optics.columns
        thin = SHEARS * (1 + (max(ny, nx) <= SMALL_SIDE)) * min(slices, 2) * (not beam)
        held = max(min(1.25 * slices, TILE_SLICES), thin)
        tile = 0 if upright else 2 * held * ny * (nx + 40)
    elif settings.warps:  # an upright stand-in keeps its paths in the plane
        table += (PLANE_RAY_FLOATS + COLUMN_FLOATS) * optics.views * optics.columns
    if settings.method == "sbl" and optics.planar and slices == 1:
        volumes, table = volumes + STACKED_PROBES * VOLUMES["sbl"] // 2, 2 * table
    rays = stores(geometry, settings) * (batch if streamed else optics.views * pixels)
    buffers = (BATCH_BUFFERS + FRAME_BUFFERS * settings.learns) * batch + 12 * pixels
    return 4 * int(volumes * voxels + rays + buffers + table + tile * (backend.name == "cpu"))
