"""Chooses the kind of edge and the prior's strength, by how well unseen views are predicted."""

from collections.abc import Collection

import numpy as np

from .._model.sample import middle_slice
from .._solvers.fast import FastSolver
from .._types import Host
from .edges import is_blocky, set_edges
from .review import Review

# The strengths for each kind of edge. The first is tried first, and stands if there is no search.
LADDERS = {True: (1.6, 2.4, 3.4), False: (2.0, 4.0, 8.0, 16.0)}
# Another setting is taken if it predicts better by this many standard errors.
CONVINCING = 1.5
# More steps alone gain a little. So sharp edges must also remove the first share of the misfit
# beyond the noise, and a stronger prior on smooth edges the second.
SHARP_GAIN, STRONGER_GAIN = 0.35, 0.15
DRIFT = 0.4  # but no more than this share of what the last epoch's steps gained


class Search:
    """`scores` lists [strength, mean squared residual of the unseen views], as they were tried."""

    def __init__(self, solver: FastSolver, review: Review, unseen: range) -> None:
        self._solver, self._review, self._unseen = solver, review, unseen
        self.scores: list[list[float]] = []
        self._problem, self._drift = solver.problem, 0.0

    def run(self, wanted: Collection[str]) -> None:
        solver, problem = self._solver, self._problem
        early = self._score(first=True)
        solver.advance()
        self._review.anchor(solver)
        best = self._score()
        self._drift = DRIFT * max(early.mean() - best.mean(), 0.0)
        if "edges" in wanted:
            blocky = is_blocky(
                *(middle_slice(problem, v) for v in (problem.mean, problem.variance))
            )
            set_edges(problem, False)
            smooth_strength = problem.strength
            problem.strength = LADDERS[False][0] if "strength" in wanted else smooth_strength
            solver.anchor(projected=True)
            if (trial := self._try(best, SHARP_GAIN, certain=blocky)) is None:
                set_edges(problem, True)
                problem.strength = smooth_strength
                solver.return_to_anchor()
                solver.anchor(projected=True)
            else:
                best = trial
                if problem.likelihood.terms.stripes:
                    # They may have been the misfit of smooth edges.
                    if "stripes" in wanted and problem.likelihood.offsets:
                        problem.likelihood.terms.stripes = 0.0
                        problem.likelihood.offsets.clear()
                    solver.anchor()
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
        problem.project(self._unseen, problem.edge_filtered(self._solver.spare))
        if first:
            self._review.outliers.screen(self._unseen, lenience=10.0, early=True)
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
            self.scores.append([problem.strength, float(scores.mean())])
        return scores
