"""A scan that is in the host's memory, solved a slab at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.base import Backend
from .._geometry.grid import lattice_of
from .._operators.sources import Source
from .._store.record import IMAGES, Record
from .._types import Array, Host
from .cutting import Cut
from .finish import finish
from .plan import Plan
from .slabs import Slab
from .solve import Inspector, Oversight, download, sketch, solve
from .survey import Survey


def trimmed(piece: Record, plan: Plan, slab: Slab) -> Record:
    """A slab's result without its overlap."""
    inner = slice(slab.kept.start - slab.solved.start, slab.kept.stop - slab.solved.start)
    images = {name: image[inner] for name in IMAGES if (image := getattr(piece, name)) is not None}
    return dataclasses.replace(piece, grid=plan.for_slab(len(slab.kept)).grid, **images)


def solve_in_slabs(
    backend: Backend,
    source: Source,
    found: Survey,
    cut: Cut,
    show: Callable[[float], object],
    inspect: Callable[[range, slice], Inspector] | None,
) -> Record:
    plan, work = found.plan, [found.passes]

    def slabs(slices: range) -> list[Slab]:
        return [cut.slab(found.geometry, plan, kept) for kept in cut.runs(plan, slices)]

    sketches: list[Host] = []
    for slab in slabs(range(plan.slices)) if found.draft else ():
        volume, passes = sketch(backend, source.slab(slab.rows), found, Oversight(), slab)
        sketches.append(volume)
        work.append(passes)
        show(sum(work))
    drafting = sum(work[1:])

    def draft(backend: Backend, plan: Plan, slices: range) -> Array:
        first, fine = slices.start // cut.rows, plan.factors[0]
        near = np.concatenate(sketches[first : (slices.stop - 1) // cut.rows + 1], axis=2)
        start = (slices.start - first * cut.rows) * fine
        return backend.upload(near[:, :, start : start + len(slices) * fine])

    pieces, images = [], dict[str, Any]()
    for slab in slabs(plan.delivered):
        place = range(slab.kept.start - plan.margins[0], slab.kept.stop - plan.margins[0])
        inner = slice(slab.kept.start - slab.solved.start, slab.kept.stop - slab.solved.start)
        oversight = Oversight(on_residuals=inspect(place, inner) if inspect else None)
        piece = solve(
            backend, source.slab(slab.rows), found, oversight, slab, draft if sketches else None
        )
        download(backend, piece)
        piece = trimmed(piece, plan, slab)
        for name in (name for name in IMAGES if getattr(piece, name) is not None):
            if name not in images:
                images[name] = np.empty(lattice_of(plan.grid).shape, np.float32)
            images[name][place.start : place.stop] = getattr(piece, name)
            setattr(piece, name, None)
        pieces.append(piece)
        work.append(piece.estimates["work"])
        show(sum(work))
    result = dataclasses.replace(finish(found, pieces, drafting), **images)
    result.estimates["slabs"] = [
        [slab.kept.start - plan.margins[0], slab.kept.stop - plan.margins[0]]
        for slab in slabs(plan.delivered)
    ]
    return result
