"""Chooses the strength κ by how well views that the fit never saw are predicted."""

import math

from .fast import FastSolver

LADDER = (1.4, 2.0, 2.8, 4.0, 6.3, 10.0, 16.0)
USUAL = 2.0  # the first rung when rays outnumber voxels, and the choice with no search
FEWEST_VIEWS = 8
# A rung is scored once an epoch moves the mean by less than this many stopping tolerances.
SETTLED, MOST_EPOCHS = 30.0, 12


def choose_strength(solver: FastSolver) -> dict[float, float]:
    """Warms the solver up and leaves it at the best strength; returns each rung's score.

    Seven views in eight are fitted. Each rung starts from the last, and the climb ends when the
    score, the mean squared standardised residual of the other views, stops falling. It only
    climbs, since what a strong prior has smoothed away does not all come back under a weaker one.
    """
    problem = solver.problem
    problem.strength = USUAL
    rung_passes = 1 + solver.passes_per_epoch
    if len(problem.views) < FEWEST_VIEWS or problem.ledger.left() < 7 * rung_passes:
        solver.warm_up()
        return {}
    everything = problem.views
    scarce = problem.data.totals.rays < problem.projector.supported
    problem.strength = best = LADDER[0] if scarce else USUAL
    problem.views, held_out = problem.data.split()
    rays_per_view = max(problem.data.totals.rays, 1) / len(everything)
    solver.warm_up()
    solver.start()

    def affordable() -> bool:
        return problem.ledger.left() > 3 * rung_passes

    def score(strength: float) -> float:
        solver.set_strength(strength)
        for _ in range(MOST_EPOCHS):
            kept = solver.epoch()
            settled = solver.evaluation.change < SETTLED * solver.tolerance()
            if solver.converged or (kept and settled) or not affordable():
                break
        total = 0.0
        for views in problem.projector.batches(held_out):
            residuals = problem.standardised_residuals(views)
            total += problem.dot(residuals, residuals)
        problem.spend(held_out, 0.5)
        return total / (rays_per_view * len(held_out))

    scores = {best: score(best)}
    # Misfit beyond Poisson noise repeats from view to view, so held-out views reward fitting it.
    # It is noise all the same, and the climb starts that many times higher.
    excess = solver.evaluation.chi_square / (rays_per_view * len(problem.views))
    if excess > 1.2:
        best = min(LADDER, key=lambda strength: abs(math.log(strength / (USUAL * excess))))
    for strength in LADDER[LADDER.index(best) :]:
        if strength not in scores and affordable():
            scores[strength] = score(strength)
            if scores[strength] > scores[best]:
                break
            best = strength
    problem.views, problem.strength, solver.pace.epochs = everything, best, 0
    return scores
