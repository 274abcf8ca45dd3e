"""Learns the scanner's terms and the prior's settings, on the way to a solution.

The noise scale, the stripes and the outliers come from the residuals. The kind of edge and the
strength come from how well views that the fit never saw are predicted.
"""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, field

from .._solvers.fast import FastSolver
from . import all_terms
from .review import Review
from .search import FALLING, Search

WARM_STEPS = 24
FEWEST_VIEWS = 8


@dataclass
class Findings:
    """`scores` lists [strength, mean squared residual of the unseen views], as they were tried.
    `unseen` is the `squared_error` that those views show."""

    scores: list[list[float]] = field(default_factory=list)
    unseen: list[float] = field(default_factory=list)
    outliers: int = 0
    dropped_views: list[int] = field(default_factory=list)


def learn(solver: FastSolver, wanted: Collection[str]) -> Findings:
    """Leaves the solver anchored on all the views, if the passes allow any learning.

    `wanted` names terms, and may hold "strength".
    """
    problem, found = solver.problem, Findings()
    epoch = 1 + solver.passes_per_epoch
    if problem.ledger.left() < 3.5 * epoch:
        solver.warm_up(WARM_STEPS)
        return found
    searching = bool({"strength", "edges"} & set(wanted)) and len(problem.views) >= FEWEST_VIEWS
    everything, unseen = problem.views, range(0)
    if searching and problem.ledger.left() > 8 * epoch:
        problem.views, unseen = problem.data.split()
    review = Review(problem, [term for name, term in all_terms().items() if name in wanted])
    _warm_up(solver, review)
    if unseen:
        search = Search(solver, review, unseen)
        search.run(wanted)
        found.scores, found.unseen = search.scores, search.unseen
    else:
        solver.advance()
    problem.views = everything
    terms = problem.likelihood.terms
    for turn in itertools.count():
        noise = terms.noise_scale
        review.anchor(solver)
        # With sharp edges the first noise estimate may be too high, so repeat it.
        hidden = not turn and bool(unseen) and not terms.smooth and terms.noise_scale > FALLING**2
        falling = hidden or FALLING * terms.noise_scale <= noise
        if not falling or problem.ledger.left() < 3 * epoch:
            break
        solver.advance()
    for term in review.terms.values():
        term.conclude()
    found.outliers = int(review.outliers.set_aside.sum())
    found.dropped_views = sorted(problem.data.order[review.outliers.dropped > 0].tolist())
    return found


def _warm_up(solver: FastSolver, review: Review) -> None:
    """Starts again when the first image has taken in what the review then finds to be false."""
    problem, epoch = solver.problem, 1 + solver.passes_per_epoch
    for tries_left in (3, 2, 1, 0):
        solver.warm_up(WARM_STEPS)
        solver.anchor()
        changed, afresh = review()
        if not (afresh and tries_left and problem.ledger.left() > 6 * epoch):
            break
    if changed:
        solver.anchor(projected=True)
