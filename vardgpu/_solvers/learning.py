"""Learns the scanner's terms and the prior's settings, on the way to a solution.

The noise scale, the stripes and the outliers come from the residuals. The kind of edge and the
strength come from how well views that the fit never saw are predicted.
"""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from .._model.penalties import AxesPenalty
from .._model.problem import Problem
from .._model.sample import Sampler, middle_slice
from .._types import Host
from .fast import FastSolver
from .review import SAMPLE_ROWS, Review
from .statistics import is_blocky, is_structured

# The strengths for each kind of edge. The first is tried first, and stands if there is no search.
LADDERS = {True: (1.6, 2.4, 3.4), False: (2.0, 4.0, 8.0, 16.0)}
WARM_STEPS = 24
FEWEST_VIEWS = 8
# Misfit that the model lacks, such as fringes and a scintillator's halo, is taken up by the image's
# finest detail. Where the residuals show such misfit, the image is blurred by this many voxels.
BLUR = 0.45
# Another setting is taken if it predicts better by this many standard errors.
CONVINCING = 1.5
# More steps alone gain a little. So sharp edges must also remove the first share of the misfit
# beyond the noise, and a stronger prior on smooth edges the second.
SHARP_GAIN, STRONGER_GAIN = 0.35, 0.15
DRIFT = 0.4  # but no more than this share of what the last epoch's steps gained
FALLING = 1.3  # a noise scale that fell by this factor was the solver's own misfit, and may fall on
DIVERGED = 4.0  # steps that multiply the misfit by this were too bold


@dataclass
class Findings:
    """`scores` lists [strength, mean squared residual of the unseen views], as they were tried."""

    scores: list[list[float]] = field(default_factory=list)
    outliers: int = 0
    dropped_views: list[int] = field(default_factory=list)


def set_edges(problem: Problem, smooth: bool) -> None:
    problem.likelihood.terms.smooth = smooth
    if isinstance(problem.penalty, AxesPenalty):
        problem.penalty.sharing = 0.5 * smooth


def learn(solver: FastSolver, wanted: Collection[str]) -> Findings:
    """Leaves the solver anchored on all the views, if the passes allow any learning.

    `wanted` holds any of "strength", "edges", "blur", "noise_scale" and "stripes".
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
    review = Review(problem, wanted)
    _warm_up(solver, review)
    if unseen:
        _Search(solver, review, unseen, found).run(wanted)
    else:
        solver.advance()
    problem.views = everything
    terms = problem.likelihood.terms
    for turn in itertools.count():
        noise = terms.noise_scale
        _anchor(solver, review)
        # Sharp edges are chosen where the model is exact, and the unseen views hide a first fall.
        hidden = not turn and bool(unseen) and not terms.smooth and terms.noise_scale > FALLING**2
        falling = hidden or FALLING * terms.noise_scale <= noise
        if (
            not (falling or review.calls_since_stripes_rose < 2)
            or problem.ledger.left() < 3 * epoch
        ):
            break
        solver.advance()
    if "blur" in wanted and terms.smooth:
        residuals = Sampler(problem, SAMPLE_ROWS).take(problem.residuals)
        terms.blur = BLUR * is_structured(residuals)
    found.outliers = int(review.set_aside.sum())
    found.dropped_views = sorted(problem.data.order[review.dropped > 0].tolist())
    return found


def _warm_up(solver: FastSolver, review: Review) -> None:
    """Starts again when the first image has taken in what the review then finds to be false."""
    problem, epoch = solver.problem, 1 + solver.passes_per_epoch
    for tries_left in (3, 2, 1, 0):
        solver.warm_up(WARM_STEPS)
        solver.start()
        changed, afresh = review()
        if not (afresh and tries_left and problem.ledger.left() > 6 * epoch):
            break
    if changed:
        solver.start(projected=True)


def _anchor(solver: FastSolver, review: Review) -> None:
    """A full pass and a review, after steps that no objective has checked."""
    problem, before = solver.problem, solver.evaluation.chi_square
    problem.project(problem.views)
    if problem.likelihood.offsets:
        problem.likelihood.offsets.advance()
        problem.likelihood.offsets.hold()
    if problem.likelihood.terms.outliers:
        review.judge(problem.views)
    diverged = problem.deviance() > DIVERGED * (before + problem.data.totals.rays)
    if diverged:
        solver.return_to_anchor()
        solver.slow_down()
    solver.start(projected=not diverged)
    review(judging=False)
    solver.evaluation = problem.summary()


class _Search:
    def __init__(self, solver: FastSolver, review: Review, unseen: range, found: Findings) -> None:
        self._solver, self._review, self._unseen, self._found = solver, review, unseen, found
        self._problem, self._drift = solver.problem, 0.0

    def run(self, wanted: Collection[str]) -> None:
        solver, problem = self._solver, self._problem
        early = self._score(first=True)
        solver.advance()
        _anchor(solver, self._review)
        best = self._score()
        self._drift = DRIFT * max(early.mean() - best.mean(), 0.0)
        if "edges" in wanted:
            blocky = is_blocky(
                *(middle_slice(problem, v) for v in (problem.mean, problem.variance))
            )
            set_edges(problem, False)
            smooth_strength = problem.strength
            problem.strength = LADDERS[False][0] if "strength" in wanted else smooth_strength
            solver.start(projected=True)
            if (trial := self._try(best, SHARP_GAIN, certain=blocky)) is None:
                set_edges(problem, True)
                problem.strength = smooth_strength
                solver.return_to_anchor()
                solver.start(projected=True)
            else:
                best = trial
                if problem.likelihood.terms.stripes:
                    self._review.forget_stripes()
                    solver.start()
        if "strength" not in wanted:
            return
        smooth = problem.likelihood.terms.smooth
        for strength in LADDERS[smooth][1:]:
            if problem.ledger.left() < 4 * (1 + solver.passes_per_epoch):
                return
            weaker, problem.strength = problem.strength, strength
            if (trial := self._try(best, STRONGER_GAIN * smooth)) is None:
                problem.strength = weaker
                if smooth and weaker == LADDERS[smooth][0]:
                    solver.return_to_anchor()
                return
            best = trial

    def _try(self, best: Host, least: float, *, certain: bool = False) -> Host | None:
        """Steps under the present settings; returns their scores if they are clearly better."""
        self._solver.advance()
        scores = self._score()
        gains, noise = best - scores, min(self._problem.likelihood.terms.noise_scale, 1.0)
        error = gains.std() / np.sqrt(gains.size)
        needed = max(CONVINCING * error, min(least * (best.mean() - noise), self._drift))
        return scores if certain or gains.mean() > needed else None

    def _score(self, *, first: bool = False) -> Host:
        """The squared residuals of the unseen views, summed over runs of neighbouring pixels."""
        problem, backend = self._problem, self._problem.backend
        problem.project(self._unseen, problem.trued(self._solver.spare[0]))
        if problem.likelihood.terms.outliers and first:
            self._review.judge(self._unseen, lenience=10.0, early=True)
        run = max(problem.data.pixels // 32, 1)
        runs = problem.data.pixels // run
        parts = []
        for views in problem.projector.batches(self._unseen):
            squares, sums = problem.buffers(len(views))
            backend.multiply(squares, problem.residuals(views), squares)
            backend.launch(
                "sum_axis",
                len(views) * runs,
                out=sums,
                x=squares,
                stride_kept=run,
                stride=1,
                length=run,
            )
            parts.append(np.array(backend.download(sums.reshape(-1)[: len(views) * runs]), float))
        scores = np.concatenate(parts) / run
        if not first:
            self._found.scores.append([problem.strength, float(scores.mean())])
        return scores
