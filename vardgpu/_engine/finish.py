"""The third step: one result from the solved pieces."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._store.record import Record
from .survey import Survey


def finish(found: Survey, pieces: Sequence[Record], rows: Sequence[int]) -> Record:
    """Joins all but the images, which are those of the first piece.

    `rows` is how many rows each piece solved. Slabs overlap, so sums over them count the shared
    rows twice.
    """
    first = pieces[0]
    passes = found.passes + np.dot(rows, [p.passes for p in pieces]) / (found.geometry.rows or 1)
    steps = np.arange(max(len(piece.objective) for piece in pieces))

    def history(name: str) -> Any:
        """(piece, step); a piece that ended early keeps its last value."""
        return np.array([getattr(p, name)[np.minimum(steps, len(p.objective) - 1)] for p in pieces])

    fit = dict(first.fit)
    for key in {"chi_square", "density"} & fit.keys() if len(pieces) > 1 else ():
        fit[key] = np.average([p.fit[key] for p in pieces], axis=0, weights=rows).tolist()
    return dataclasses.replace(
        first,
        geometry=found.geometry,
        grid=found.plan.grid,
        device=", ".join(sorted({piece.device for piece in pieces})),
        objective=history("objective").sum(axis=0),
        objective_passes=history("objective_passes").mean(axis=0),
        passes=math.ceil(passes - 1e-6),
        converged=all(piece.converged for piece in pieces),
        estimates={**found.estimates, **first.estimates},
        terms={name: sum(piece.terms[name] for piece in pieces) for name in first.terms},
        kkt={name: max(piece.kkt.get(name, 0) for piece in pieces) for name in first.kkt},
        fit=fit,
    )
