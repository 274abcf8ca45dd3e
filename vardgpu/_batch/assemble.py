"""Joins finished slabs into the result file, one slice in memory at a time."""

from collections import Counter
from pathlib import Path
from typing import Any

from .._engine.finish import finish
from .._engine.survey import Survey
from .._geometry.grid import lattice_of
from .._prepare.load import with_left_out
from .._store.checkpoint import FileCheckpoint
from .._store.record import IMAGES
from .._store.result_file import new_result_file, open_result
from .work import Work


def assemble(
    found: Survey, work: Work, output: Path, source: dict[str, Any], *, overwrite: bool
) -> None:
    """`source` says what the result was made from."""
    total = lattice_of(found.plan.grid).shape[0]
    if work.remaining(total):
        raise OSError(f"Slabs are missing from {work.folder}. Do all workers share that folder?")
    slabs, parts, by_row, padded = work.finished(), [], {}, []
    for rows in slabs:
        with open_result(work.path(rows, "slab")) as (part, _):
            parts.append(part)
            padded.append(None if part.padding is None else part.padding.shape)
            part.padding = None  # it is copied below, like the images
        if "work" not in part.estimates:  # a slab of format 1
            part.estimates["work"] = part.passes * part.estimates.pop("rows_solved") / total
            by_row[f"from {rows.start}"] = part.estimates.pop("left_out")
        by_row |= part.estimates.pop("left_out_by_row", {})
    saved = (FileCheckpoint(work.path(rows, "draft"), 0).load() for rows in work.finished("draft"))
    result = finish(found, parts, sum(draft[1]["passes"] for draft in saved if draft))
    names = [name for name in IMAGES if all(getattr(part, name) is not None for part in parts)]
    for name in set(IMAGES) - set(names):
        setattr(result, name, None)
    left_out = sum(map(Counter, by_row.values()), Counter[str]())
    result.estimates = with_left_out(result.estimates, left_out)
    result.estimates |= {"source": source, "slabs": [[rows.start, rows.stop] for rows in slabs]}
    with new_result_file(output, result, overwrite=overwrite, folder=work.folder) as file:
        shapes, done = [shape for shape in padded if shape], 0
        if has_padding := len(shapes) == len(slabs):  # a slab of an earlier release has none
            depth = sum(shape[0] for shape in shapes)
            file.create_dataset("padding", (depth, *shapes[0][1:]), "float32")
        for rows in slabs:
            with open_result(work.path(rows, "slab")) as (_, slab):
                for name in names:
                    for k, image in enumerate(slab[name]):
                        file[name][rows.start + k] = image
                for image in slab["padding"] if has_padding else ():
                    file["padding"][done] = image
                    done += 1
