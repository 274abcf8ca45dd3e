"""How thick a scan's slabs can be."""

import bisect
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._geometry.base import Geometry, optics_of
from .._geometry.plan import Plan
from .._model.priors import couples_slices
from .._plan.settings import Settings
from .memory import Device, solve_bytes
from .slabs import Slab, sample_of, slab_of

# Slices solved on each side of a slab and thrown away, when the prior or the rays couple slices.
OVERLAP, LEAST_OVERLAP = 6, 4
LONG_RUN, SHORT_RUN = 16, 4  # slices that the CPU's and the GPU's projectors take at once
TALLEST_SLAB = 256  # taller ones save no work, and lose more to a kill


@dataclass(frozen=True)
class Cut:
    """`rows` slices are kept from a slab, with `overlap` beside them.

    If `streamed`, the rays are kept in scratch files, and `reading` rows are prepared at once.
    """

    rows: int
    overlap: int = 0
    streamed: bool = False
    reading: int = 1

    def runs(self, plan: Plan, slices: range) -> list[range]:
        """Cuts slices of the padded grid into those that each slab keeps."""
        below, above = self._into_padding(plan, slices)
        last = slices.stop + above - self.rows if above else slices.stop
        starts = [*range(slices.start - below, last, self.rows), last]
        edges = sorted({slices.start, *(k for k in starts if k in slices), slices.stop})
        return [range(*pair) for pair in itertools.pairwise(edges)]

    def slab(self, geometry: Geometry, plan: Plan, kept: range) -> Slab:
        room = max(self.rows - len(kept), 0)
        below, above = self._into_padding(plan, kept)
        below, above = min(below, room), min(above, max(room - below, 0))
        slab = slab_of(geometry, plan, range(kept.start - below, kept.stop + above), self.overlap)
        return replace(slab, kept=kept)

    def _into_padding(self, plan: Plan, slices: range) -> tuple[int, int]:
        """Slices below and above that are solved too, beyond the overlap. Few rays see a long
        object's padding, so it is settled with the end slices, and not taken from the draft."""
        depth = min(max(plan.margins[0] - self.overlap, 0), self.rows // 2)
        ends = plan.delivered
        return depth * (slices.start == ends.start), depth * (slices.stop == ends.stop)


def overlap_for(geometry: Geometry, plan: Plan, settings: Settings) -> int:
    solid = not optics_of(geometry).planar and settings.method != "fbp"
    return OVERLAP * (couples_slices(settings.prior, plan.grid) or solid)


def slab_bytes(
    geometry: Geometry,
    plan: Plan,
    settings: Settings,
    backend: Device,
    slab: Slab,
    *,
    streamed: bool = False,
) -> int:
    piece = plan.for_slab(len(slab.solved))
    return solve_bytes(slab.geometry(geometry, plan), piece, settings, backend, streamed=streamed)


def worst_slabs(geometry: Geometry, plan: Plan, slices: int) -> list[Slab]:
    """Slabs this thick that need the most rays. In a cone those lie part of the way to an end."""
    shares = (
        (0.5,) if optics_of(geometry).planar else (0, 0.08, 0.16, 0.25, 0.5, 0.75, 0.84, 0.92, 1)
    )
    starts = {round(share * (plan.slices - slices)) for share in shares}
    return [slab_of(geometry, plan, range(start, start + slices), 0) for start in starts]


def thinnest(geometry: Geometry, plan: Plan, settings: Settings) -> list[Slab]:
    """The slabs that must fit for any cut to be possible."""
    least = min(1 + 2 * min(overlap_for(geometry, plan, settings), LEAST_OVERLAP), plan.slices)
    return worst_slabs(geometry, plan, least) + [sample_of(geometry, plan, settings)] * bool(
        settings.unknown
    )


def largest_cut(
    geometry: Geometry, plan: Plan, settings: Settings, fits: Callable[[Slab], bool]
) -> Cut | None:
    needed = thinnest(geometry, plan, settings)
    if not all(map(fits, needed)):
        return None
    least = len(needed[0].solved)
    sizes = range(least, min(plan.slices, TALLEST_SLAB) + 1)
    too_thick = bisect.bisect_left(
        sizes, True, key=lambda n: not all(map(fits, worst_slabs(geometry, plan, n)))
    )
    slices = sizes[max(too_thick - 1, 0)]
    # The kernels work on runs of slices, and a part of a run costs as much as a whole one.
    if slices > 2 * LONG_RUN:
        slices -= slices % (LONG_RUN if optics_of(geometry).planar else 2 * SHORT_RUN)
    elif slices >= least + SHORT_RUN:
        slices -= slices % SHORT_RUN
    overlap = overlap_for(geometry, plan, settings)
    overlap = min(overlap, max((slices - 2 * LONG_RUN) // 2, LEAST_OVERLAP))
    return Cut(max(slices - 2 * overlap, 1), overlap)
