"""Joins finished slabs into the result file, one slice in memory at a time."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

from .._engine.finish import finish
from .._engine.survey import Survey
from .._prepare.load import with_left_out
from .._store.record import IMAGES
from .._store.result_file import new_result_file, open_result
from .work import Work


def assemble(
    found: Survey, work: Work, output: Path, source: dict[str, Any], *, overwrite: bool
) -> None:
    """`source` says what the result was made from."""
    total = found.geometry.rows or 1
    if work.remaining(total, total):
        raise OSError(f"Slabs are missing from {work.folder}. Do all workers share that folder?")
    slabs = work.finished()
    parts = []
    for rows in slabs:
        with open_result(work.path(rows, "slab")) as (part, _):
            parts.append(dataclasses.replace(part, geometry=found.geometry))
    solved = [part.estimates.pop("rows_solved") for part in parts]
    left_out = sum((Counter(part.estimates.pop("left_out")) for part in parts), Counter[str]())
    result = finish(found, parts, solved)
    result.estimates = with_left_out(result.estimates, left_out)
    result.estimates |= {"source": source, "slabs": [[rows.start, rows.stop] for rows in slabs]}
    with new_result_file(output, result, overwrite=overwrite, folder=work.folder) as file:
        for rows in slabs:
            with open_result(work.path(rows, "slab")) as (_, slab):
                for name in (name for name in IMAGES if name in slab):
                    for k, image in enumerate(slab[name]):
                        file[name][rows.start + k] = image
