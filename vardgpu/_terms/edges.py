"""Whether a voxel is uniform, or the mean of an object whose edges pass through it.

The unseen views choose, in search.py.
"""

from typing import Any

import numpy as np

from .._errors import one_of
from .._model.penalties import AxesPenalty
from .._model.priors import is_default
from .._model.problem import Problem
from .._operators.views import SMOOTH_HEIGHT
from .._types import Host
from .base import Term

CLEAR_EDGE = 5  # standard deviations; across a lower step the prior decides how sharp it is
# A real edge falls anywhere in a voxel, so about this share of edges have one that is 30% to 70%
# full. An object that is made of whole voxels has under a quarter as many.
HALF_FULL, FEWEST_EDGES = 0.4, 8


class Edges(Term):
    name, off, rank, vard_only = "edges", "sharp", 7, True
    metavar, help = "auto|smooth|sharp", "[auto]"

    @classmethod
    def default(cls, prior: Any) -> Any:
        return "auto" if is_default(prior) else cls.off

    @classmethod
    def checked(cls, value: Any) -> Any:
        return one_of("edges", value, ("auto", "smooth", "sharp"))


TERM = Edges


def set_edges(problem: Problem, smooth: bool) -> None:
    problem.likelihood.terms.edges = "smooth" if smooth else "sharp"
    problem.projector.height = SMOOTH_HEIGHT * smooth
    if isinstance(problem.penalty, AxesPenalty):
        problem.penalty.sharing = 0.5 * smooth


def is_blocky(image: Host, variance: Host) -> bool:
    """Whether a slice's edges lie between its voxels, as a simulation's may. Arrays are (y, x)."""
    fills, noise = [], np.sqrt(variance.max())
    for values in (image, image.T):
        rise = values[:, 2:] - values[:, :-2]
        step, padded = np.abs(rise), np.pad(np.abs(rise), ((0, 0), (1, 1)))
        least = max(CLEAR_EDGE * noise, 0.2 * step.max(initial=0))
        edges = (step > least) & (step >= padded[:, :-2]) & (step > padded[:, 2:])
        fills.append(np.diff(values)[:, :-1][edges] / rise[edges])
    half_full = np.abs(np.concatenate(fills) - 0.5) < 0.2
    return half_full.size >= FEWEST_EDGES and bool(half_full.mean() < HALF_FULL / 4)
