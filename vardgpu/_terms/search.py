"""Chooses the kind of edge and the prior's strength, by how well unseen views are predicted."""

from collections.abc import Collection

from .._model.sample import middle_slice
from .._solvers.fast import FastSolver
from .edges import is_blocky, set_edges
from .judge import gain_over, image_errors, squared_error, support, unseen_residuals
from .noise_scale import NoiseScale
from .review import Review

# For smooth edges and for sharp: the strength that stands if there is no search, and its step.
FIRST_STRENGTH, STRENGTH_STEP = {True: 1.6, False: 2.0}, {True: 1.7, False: 2.0}
ROUNDS = 4
WEAKEST = 0.5  # below this, a gain only shows that the solve has not settled
FALLING = 1.3  # a noise scale that fell by this factor was the solver's own misfit, and may fall on
# Standard errors by which another strength must win, and sharp edges. Either choice is harmless, so
# less is asked than of a term.
CONVINCING, SHARP_CONVINCING = 1.0, 1.5
WEAKER_CONVINCING = 2.0  # one epoch from the same state shows what it gains, but not all its noise
SHARP_GAIN = 0.1  # the fraction of the misfit beyond the noise that sharp edges must remove


class Search:
    """Rival settings take the same steps from the same state, so that none gains by the solver's
    own progress. `scores` lists [strength, mean squared residual of the unseen views], as tried.
    `unseen` is the latest `squared_error` of the settings in force."""

    def __init__(self, solver: FastSolver, review: Review, unseen: range) -> None:
        self._solver, self._review, self._unseen = solver, review, unseen
        self._problem, self._values = solver.problem, solver.problem.likelihood.terms
        self.scores: list[list[float]] = []
        self.unseen: list[float] = []

    def run(self, wanted: Collection[str]) -> None:
        solver, problem = self._solver, self._problem
        solver.advance()
        problem.project(self._unseen)
        self._review.outliers.screen(self._unseen, lenience=10.0)
        sharp = False, FIRST_STRENGTH[False] if "strength" in wanted else problem.strength
        ways = [-1, 1]
        for round_ in range(ROUNDS):
            if round_ and problem.ledger.left() < 6 * (1 + solver.passes_per_epoch):
                return
            noise = self._values.noise_scale
            self._review.anchor(solver)
            early = round_ and FALLING**2 * self._values.noise_scale < noise
            choosing_edges = "edges" in wanted and self._values.smooth
            # The unseen views would take many epochs to show what this sees at once.
            images = (middle_slice(problem, v) for v in (problem.mean, problem.variance))
            if choosing_edges and is_blocky(*images):
                self._take(*sharp)
            own = smooth, strength = self._values.smooth, problem.strength
            rivals = [sharp] * (choosing_edges and smooth and (early or not round_))
            if "strength" in wanted:
                strengths = (strength * STRENGTH_STEP[smooth] ** way for way in ways)
                rivals += [(smooth, rival) for rival in strengths if rival > WEAKEST]
            if not rivals:
                return
            moved = self._contest(own, rivals)
            if not (moved or early):
                return
            if smooth == self._values.smooth and problem.strength != strength:
                ways = [1 if problem.strength > strength else -1]

    def _contest(self, own: tuple[bool, float], rivals: list[tuple[bool, float]]) -> bool:
        """Moves towards the best rival as far as it is supported; returns whether that was far."""
        solver, problem, tried = self._solver, self._problem, []
        rewind = solver.bookmark()
        for setting in (*rivals, own):  # so the steps that are kept are not wasted
            rewind()
            self._take(*setting)
            solver.advance()
            problem.project(self._unseen, problem.edge_filtered(solver.spare))
            residuals, precision = unseen_residuals(problem, self._unseen)
            tried.append(residuals)
            misfit = float((residuals**2).mean())
            self.scores.append([round(setting[1], 2), misfit])
        self.unseen = squared_error(residuals, precision, NoiseScale.trusted(problem))
        scores = [image_errors(residuals, precision) for residuals in tried]
        excess = scores[-1].mean() * max(1 - min(self._values.noise_scale, 1) / misfit, 0)
        best = 0.0
        for (smooth, strength), rival in zip(rivals, scores, strict=False):
            gain, error = gain_over(scores[-1], rival)
            if smooth != own[0] and support(gain - SHARP_GAIN * excess, error, SHARP_CONVINCING):
                self._review.anchor(solver)
                self._take(smooth, strength)
                solver.advance()
                return True
            doubted = CONVINCING if strength > own[1] else WEAKER_CONVINCING
            if smooth == own[0] and (kept := float(support(gain, error, doubted))) > best:
                # Coarsely, so that the back ends' rounding seldom changes the choice.
                chosen = round(own[1] * (strength / own[1]) ** kept, 1)
                best, problem.strength = kept, 1.01 if chosen == 1 else chosen  # 1 is the paper's
        return best > 0.5

    def _take(self, smooth: bool, strength: float) -> None:
        """The solver must be at its anchor, if the kind of edge changes."""
        self._problem.strength = strength
        if smooth != self._values.smooth:
            set_edges(self._problem, smooth)
            if thinned := self._problem.projector.upright:
                self._solver.reweigh()
            self._solver.anchor(projected=not thinned)
