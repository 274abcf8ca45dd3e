"""A finished slab on the disk: its voxels in the draft result, and a record that marks it done.

An earlier release's records hold their voxels themselves.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from .._geometry.grid import lattice_of
from .._geometry.plan import Plan
from .._store.atomic import new_hdf5
from .._store.opening import open_file
from .._store.record import VOLUMES, Record
from .._store.result_file import describe_result, record_in
from .work import Work


def write_slab(work: Work, plan: Plan, rows: range, piece: Record) -> None:
    """Takes the volumes from `piece`, so that their memory is free on return."""
    names = [name for name in VOLUMES if getattr(piece, name) is not None]
    place_volumes(work, plan, rows, {name: getattr(piece, name) for name in names})
    for name in names:
        setattr(piece, name, None)
    with new_hdf5(work.path(rows, "slab"), overwrite=True) as file:
        file.attrs["placed"] = " ".join(names)
        describe_result(file, piece)


def place_volumes(work: Work, plan: Plan, rows: range, volumes: dict[str, Any]) -> None:
    """Writes a slab's volumes into the draft result. The first slab to come lays that out."""
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(volumes, lattice_of(plan.grid).shape)
    placed = {name: (rows.start, v if v.ndim == 3 else v[None]) for name, v in volumes.items()}
    if (padding := volumes.get("padding")) is not None:
        shapes["padding"] = (plan.slices, *padding.shape[1:])
        # The first slab brings the padding below it.
        placed["padding"] = (rows.start and rows.start + plan.margins[0], padding)
    work.result.create(shapes)
    work.result.write(placed)


@contextlib.contextmanager
def open_slab(work: Work, rows: range) -> Iterator[tuple[Record, set[str]]]:
    """Its record, and the names of its volumes, whether they are placed or still in the record."""
    with open_file(work.path(rows, "slab")) as file:
        held = {name for name in VOLUMES if name in file}
        yield record_in(file), held | set(file.attrs.get("placed", "").split())


def forget_lost_slabs(work: Work) -> None:
    """Without the draft result, the slabs that were placed in it must be solved again."""
    if work.result.exists():
        return
    for rows in work.finished():
        with open_slab(work, rows) as (part, _):
            lost = part.mean is None
        if lost:
            work.path(rows, "slab").unlink()
    work.result.discard()
