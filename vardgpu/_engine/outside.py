"""What a solved piece keeps of the padding, so that the result can predict counts."""

from collections.abc import Iterator

from .._backends.base import Backend
from .._geometry.plan import Plan
from .._operators.padding import coarse_copy
from .._slabs.drafts import Draft
from .._slabs.slabs import Slab
from .._types import Array


def padding_of(
    backend: Backend, image: Array, plan: Plan, slab: Slab | None, draft: Draft | None
) -> Array:
    """(z, y, x) on the device, from the piece's (y, x, z) image. `plan` is the whole scan's.

    A slab gives its kept slices. One at an end also gives the padding beyond it: from the draft,
    where it did not solve that itself.
    """
    if slab is None:
        return coarse_copy(backend, plan, [(image, range(plan.slices))], plan.slices)
    kept, solved = slab.kept, slab.solved
    start = 0 if kept.start == plan.delivered.start else kept.start
    stop = plan.slices if kept.stop == plan.delivered.stop else kept.stop

    def drafted(side: range) -> Iterator[tuple[Array, range]]:
        for first in side[:: len(solved)]:
            assert draft  # only a cone is padded along z
            slices = range(first, min(first + len(solved), side.stop))
            yield draft(backend, plan, slices), range(len(slices))

    def runs() -> Iterator[tuple[Array, range]]:
        yield from drafted(range(start, solved.start))
        yield image, range(len(solved))[max(start - solved.start, 0) : stop - solved.start]
        yield from drafted(range(solved.stop, stop))

    return coarse_copy(backend, plan, runs(), stop - start)
