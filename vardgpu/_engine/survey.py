"""The first step: what is decided once for a whole scan, so that its pieces agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._backends.base import Backend
from .._geometry.base import Geometry, optics_of
from .._geometry.coverage import views_per_voxel
from .._geometry.grid import Grid
from .._geometry.pairing import check_pairing
from .._model.ledger import Ledger
from .._model.priors import SparsePrior
from .._operators.sources import Source
from .._solvers.fast import FastSolver
from .._solvers.strength import choose_strength
from .plan import SAMPLE_ROWS, Plan, make_plan
from .problems import build_problem
from .settings import Settings


@dataclass(frozen=True)
class Survey:
    """What was decided.

    Attributes:
        settings: with the strength filled in, unless the one piece is to find it.
        estimates: those of the scan's preparation, and of the survey's own search.
        passes: the work that the survey took.
    """

    geometry: Geometry
    plan: Plan
    settings: Settings
    estimates: dict[str, Any]
    passes: float = 0.0

    @property
    def divisible(self) -> bool:
        """Whether slabs of any size would agree."""
        own_matrix = isinstance(self.settings.prior, SparsePrior)
        return (
            optics_of(self.geometry).planar and self.settings.strength != "auto" and not own_matrix
        )


def survey(
    backend: Backend,
    source: Source,
    grid: Grid,
    settings: Settings,
    will_be_cut: Callable[[Plan], bool],
) -> Survey:
    """`will_be_cut` says whether a plan is to be solved in slabs, and raises if it cannot fit.

    A tall stack's strength is chosen on a few of its rows, so that it is the same however the stack
    is cut. Any other scan is one piece, which finds its strength on the way to its solution.
    """
    geometry = source.geometry
    check_pairing(geometry, grid)
    plan = make_plan(backend, source, grid, settings)
    found = Survey(geometry, plan, settings, dict(source.estimates))
    sample, rows = plan.sample, geometry.rows or 1
    if will_be_cut(plan) and sample is None:
        first = max((rows - SAMPLE_ROWS) // 2, 0)
        sample = slice(first, min(first + SAMPLE_ROWS, rows))
    if settings.strength != "auto" or sample is None or isinstance(settings.prior, SparsePrior):
        return found

    sampled, ledger = sample.stop - sample.start, Ledger(settings.max_passes or math.inf)
    problem = build_problem(backend, source.slab(sample), plan.for_slab(sampled), settings, ledger)
    scores = choose_strength(FastSolver(problem, views_per_voxel(optics_of(geometry))))
    searched = {
        "strength_scores": [list(rung) for rung in scores.items()],
        "strength_rows": [sample.start, sample.stop],
    }
    return replace(
        found,
        settings=replace(settings, strength=problem.strength),
        estimates={**found.estimates, **searched},
        passes=ledger.passes * sampled / rows,
    )
