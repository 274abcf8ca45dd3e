"""Joins finished slabs into the result file, one slice in memory at a time."""

import dataclasses
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._io.load import with_left_out
from .._io.result_file import new_result_file, open_result
from .._result import IMAGES, Result
from .tasks import Survey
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
    result = _merged(found, parts)
    result.estimates |= {"source": source, "slabs": [[rows.start, rows.stop] for rows in slabs]}
    with new_result_file(output, result, overwrite=overwrite, folder=work.folder) as file:
        for rows in slabs:
            with open_result(work.path(rows, "slab")) as (_, slab):
                for name in (name for name in IMAGES if name in slab):
                    for k, image in enumerate(slab[name]):
                        file[name][rows.start + k] = image


def _merged(found: Survey, parts: list[Result]) -> Result:
    """Slabs overlap, so their sums count the shared rows twice."""
    solved = np.array([part.estimates.pop("rows_solved") for part in parts])
    left_out: Counter[str] = sum(
        (Counter(part.estimates.pop("left_out")) for part in parts), Counter()
    )
    first = parts[0]
    passes = found.passes + solved @ [part.passes for part in parts] / (found.geometry.rows or 1)
    steps = np.arange(max(len(part.objective) for part in parts))

    def history(name: str) -> Any:
        """(slab, step); a slab that ended early keeps its last value."""
        return np.array([getattr(p, name)[np.minimum(steps, len(p.objective) - 1)] for p in parts])

    fit = dict(first.fit)
    for key in {"chi_square", "density"} & fit.keys():
        fit[key] = np.average([part.fit[key] for part in parts], axis=0, weights=solved).tolist()
    return dataclasses.replace(
        first,
        grid=found.plan.grid,
        device=", ".join(sorted({part.device for part in parts})),
        objective=history("objective").sum(axis=0),
        objective_passes=history("objective_passes").mean(axis=0),
        passes=math.ceil(passes - 1e-6),
        converged=all(part.converged for part in parts),
        estimates=with_left_out({**found.estimates, **first.estimates}, left_out),
        terms={name: sum(part.terms[name] for part in parts) for name in first.terms},
        kkt={name: max(part.kkt.get(name, 0) for part in parts) for name in first.kkt},
        fit=fit,
    )
