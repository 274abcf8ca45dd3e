"""The finest detail on which two halves of the views agree: a Fourier ring correlation.

Each half gives one slice by FBP, so no prior can make them agree.
"""

from typing import Any

import numpy as np
import scipy.fft

from .._geometry.base import Geometry, optics_of
from .._geometry.grid import lattice_of
from .._geometry.optics import Optics
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._model.residual_image import PASSES
from .._model.sample import middle_slice
from .._operators.fbp import FilteredBack
from .._types import Host

AGREEING = 0.2  # the correlation at which all the views together hold half a bit
RINGS, NARROWEST = 48, 2  # at most so many, of at least this many samples across


def resolution(problem: Problem, geometry: Geometry, plan: Plan) -> dict[str, Any]:
    """For the estimates: the shortest period that holds, and [cycles a length, correlation]."""
    backend, data, volume = problem.backend, problem.data, problem.new_volume()
    assert problem.lines
    assert problem.weights
    inverse = FilteredBack(
        backend, geometry, plan.working, truncated=plan.truncated, order=data.order
    )
    slices = []
    for _ in range(2):  # the halves' sum, and their difference
        backend.combine(volume)
        for views in problem.projector.batches(problem.views):
            rays, weights = problem.residuals(views), problem.weights.get(views)
            plain = {"noise_scale": 0.0, "chance": 0.0}
            backend.launch("residual_lines", rays.size, rays=rays, weights=weights, **plain)
            backend.combine(rays, rays, 1.0, problem.lines.get(views))
            inverse.add(views, rays, volume)
        slices.append(middle_slice(problem, volume))
        inverse.weigh_views(_signs(optics_of(geometry))[data.order])
    problem.spend(problem.views, 2 * PASSES)
    frequencies, correlation = _by_rings(slices[0], slices[1], plan.factors[1])
    frequencies /= max(lattice_of(plan.grid).sides[1:])
    return {
        "resolution": float(1 / _crossing(frequencies, correlation)),
        "ring_correlation": np.c_[frequencies, correlation.round(3)].tolist(),
    }


def _signs(optics: Optics) -> Host:
    """(view,): 1 and −1 by turns. Views along the same lines stay together, and share streaks."""
    period = np.pi * (2 - optics.parallel)
    steps = 8 * optics.views
    places = np.round(optics.headings / period * steps) % steps
    return 1 - 2 * (np.unique(places, return_inverse=True)[1] % 2)


def _by_rings(whole: Host, gap: Host, fine: int) -> tuple[Host, Host]:
    """In cycles for each of the user's voxels."""
    y, x = (np.linspace(-1, 1, side) for side in whole.shape)
    window = np.sin(np.pi / 2 * np.clip((1 - np.hypot(y[:, None], x)) * 5, 0, 1)) ** 2
    count = max(min(RINGS, min(whole.shape) // fine // (2 * NARROWEST)), 1)
    radius = np.hypot(scipy.fft.fftfreq(len(y))[:, None], scipy.fft.rfftfreq(len(x))) * fine
    rings = np.ceil(2 * count * radius).astype(int).ravel()
    signal, noise = (
        np.bincount(rings, np.abs(scipy.fft.rfft2(a * window)).ravel() ** 2, count + 1)[1:][:count]
        for a in (whole, gap)
    )
    # Neighbouring rings share in each other, since an object's spectrum has its own gaps.
    signal, noise = (np.convolve(np.pad(a, 1, "edge"), [1, 2, 1], "valid") for a in (signal, noise))
    return (np.arange(count) + 1) / (2 * count), (signal - noise) / (signal + noise + 1e-300)


def _crossing(frequencies: Host, correlation: Host) -> float:
    """Where the correlation first falls below `AGREEING`, or else the grid's own limit."""
    first = int(np.argmax(correlation < AGREEING))
    if not first:
        return float(frequencies[0 if correlation[0] < AGREEING else -1])
    return float(
        np.interp(AGREEING, correlation[[first, first - 1]], frequencies[[first, first - 1]])
    )
