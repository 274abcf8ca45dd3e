"""Makes the draft result, which holds the slabs' voxels, into the result file."""

from collections import Counter
from pathlib import Path
from typing import Any

from .._engine.finish import finish
from .._engine.survey import Survey
from .._geometry.grid import lattice_of
from .._prepare.load import with_left_out
from .._store.checkpoint import FileCheckpoint
from .._store.record import VOLUMES
from .._store.result_file import describe_result
from .slab_files import open_slab, place_volumes
from .work import Work


def assemble(
    found: Survey, work: Work, output: Path, source: dict[str, Any], *, overwrite: bool
) -> None:
    """`source` says what the result was made from."""
    total = lattice_of(found.plan.grid).shape[0]
    if work.remaining(total):
        raise OSError(f"Slabs are missing from {work.folder}. Do all workers share that folder?")
    slabs, parts, by_row, names = work.finished(), [], {}, set(VOLUMES)
    unplaced = []
    for rows in slabs:
        with open_slab(work, rows) as (part, present):
            parts.append(part)
            names &= present  # a slab of an earlier release may lack some
            unplaced += [rows] * (part.mean is not None)
            part.padding = None
        if "work" not in part.estimates:  # a slab of format 1
            part.estimates["work"] = part.passes * part.estimates.pop("rows_solved") / total
            by_row[f"from {rows.start}"] = part.estimates.pop("left_out")
        by_row |= part.estimates.pop("left_out_by_row", {})
    saved = (FileCheckpoint(work.path(rows, "draft"), 0).load() for rows in work.finished("draft"))
    result = finish(found, parts, sum(draft[1]["passes"] for draft in saved if draft))
    left_out = sum(map(Counter, by_row.values()), Counter[str]())
    result.estimates = with_left_out(result.estimates, left_out)
    result.estimates |= {"source": source, "slabs": [[rows.start, rows.stop] for rows in slabs]}
    for rows in unplaced:
        with open_slab(work, rows) as (part, _):
            volumes = {name: getattr(part, name) for name in VOLUMES if name in names}
            place_volumes(work, found.plan, rows, volumes)
    with work.result.completing(output, overwrite=overwrite) as file:
        describe_result(file, result)
        for name in set(VOLUMES).intersection(file) - names:
            del file[name]
