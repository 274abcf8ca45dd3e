"""How much memory a solve takes."""

import math

from .._backends.base import Backend
from .._geometry.base import Geometry, optics_of
from .._geometry.grid import lattice_of
from .._operators.views import BEAM_FLOATS, PLANE_RAY_FLOATS, SPACE_RAY_FLOATS, views_per_batch
from .._solvers.sbl import STACKED_PROBES
from .plan import Plan
from .settings import Settings

# Float32 volumes held at once on the grid that is solved on, the CPU's tile included.
VOLUMES = {"vard": 18, "reweighted-l2": 17, "map": 15, "mle": 11, "sbl": 70, "fbp": 3}
STORES = 3  # counts, flat and expected counts
BATCH_BUFFERS = 2 + 4  # the projector's, and those that frames pass through on their way in


def solve_bytes(
    geometry: Geometry, plan: Plan, settings: Settings, backend: Backend, *, streamed: bool = False
) -> int:
    """An upper bound on what `solve` allocates on its device."""
    voxels, rays = math.prod(plan.working.shape), math.prod(geometry.shape)
    views = len(geometry.vectors)
    batch = views_per_batch(optics_of(geometry), voxels, backend.batch_rays) * (rays // views)
    volumes = VOLUMES[settings.method] + 3 * (settings.probes or 0)
    if settings.method == "fbp":
        return 4 * (volumes * voxels + (BATCH_BUFFERS + 6) * batch)
    beam = BEAM_FLOATS * (settings.oversample > 1)
    table = (SPACE_RAY_FLOATS + beam) * batch
    if optics_of(geometry).planar:
        table = (PLANE_RAY_FLOATS + beam) * views * geometry.columns
    if (
        settings.method == "sbl"
        and optics_of(geometry).planar
        and lattice_of(plan.working).shape[0] == 1
    ):
        volumes, table = volumes + STACKED_PROBES * VOLUMES["sbl"] // 2, 2 * table
    return 4 * (
        volumes * voxels + STORES * (batch if streamed else rays) + BATCH_BUFFERS * batch + table
    )
