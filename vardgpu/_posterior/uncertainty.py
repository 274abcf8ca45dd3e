"""From VARD's factorised variance to a standard deviation that covers the error.

docs/uncertainty.md gives the formula and its coverage. The constants were fitted so that 95%
intervals hold on simulated objects finer than the grid.
"""

import numpy as np

from .._geometry.base import Geometry, optics_of
from .._geometry.completeness import unmeasured_share
from .._geometry.grid import lattice_of
from .._geometry.plan import Plan
from .._model.problem import Problem
from .._model.residual_image import ResidualImage
from .._operators.filters import resample, smoothed
from .._types import Array

POSTERIOR_SHARE = 0.4
EDGE_SHARE = 0.08  # of the mean squared step to the four neighbours in the slice
# With smooth edges, an edge's error is a share of the geometric mean of those two. Both parts fall
# with this power of the scan's snr, and a blur adds a share of the step for each squared voxel.
JOINT_SHARE, SNR_POWER, BLUR_SHARE = 0.24, 0.3, 0.1
FEATURE_SHARE = 0.8  # of a faint feature's squared contrast, spread a little beyond its outline
RESIDUAL_SHARE = 2.8  # of the square of what the residuals still show, beyond their noise
RESIDUAL_WIDTHS, RESIDUAL_NOISE = (1.4, 3.5), 2.0
UNMEASURED_SHARE = 0.8  # of the attenuation nearby, where no direction is measured
TRUNCATED = 0.25  # an object wider than the detector counts as this share of directions unmeasured
NEARLY_COMPLETE = 0.04  # the prior fills in so small a share
NEARBY = 1 / 12  # of the grid's width


def smoothed_away(problem: Problem, residuals: ResidualImage, plan: Plan) -> Array:
    """(y, x, z): the squared error that the features and the residuals point to."""
    backend, (fine_z, fine, _) = problem.backend, plan.factors
    extra, one, other = (problem.new_volume() for _ in range(3))
    if problem.features is not None:
        backend.multiply(other, problem.features, problem.features)
        backend.combine(
            extra, smoothed(backend, other, (fine, fine_z), one, other)[0], FEATURE_SHARE
        )
    for width in RESIDUAL_WIDTHS:
        widths = width * fine, min(width, 2.0) * fine_z
        backend.launch(
            "add_excess",
            extra.size,
            out=extra,
            smoothed=smoothed(backend, residuals.left, widths, one, other)[0],
            noise=residuals.noise,
            by_slice=backend.upload(RESIDUAL_NOISE * residuals.variance_factors(*widths)),
            nz=extra.shape[2],
            share=RESIDUAL_SHARE,
        )
    return extra


def unmeasured(problem: Problem, geometry: Geometry, plan: Plan) -> Array:
    """(y, x, z): the squared error where rays are missing, or None."""
    backend, grid = problem.backend, plan.working
    share, coarse = unmeasured_share(optics_of(geometry), grid)
    share = np.maximum(share, TRUNCATED * plan.truncated) - NEARLY_COMPLETE
    if share.max() <= 0:
        return None
    level, other = problem.new_volume(), problem.new_volume()
    backend.multiply(level, problem.mean, problem.mean)
    width = NEARBY * max(lattice_of(grid).shape[1:])
    level, other = smoothed(backend, level, (width, min(width, 2.0)), other, level)
    # Where no ray passes at all the image says nothing, and the solvers' unit stands in for it.
    for part, times in ((UNMEASURED_SHARE * share.clip(0)) ** 2, level), (share.clip(0) ** 8, None):
        resample(backend, backend.upload(part.astype(np.float32)), coarse, grid, other)
        if times is None:
            backend.combine(level, level, 1.0, other)
        else:
            backend.multiply(level, level, other)
    return level


def calibrated_variance(
    problem: Problem, mean: Array, variance: Array, extra: Array, oversample: int
) -> Array:
    """All volumes are (y, x, z), binned to the grid that was asked for. `extra` may be None."""
    backend, terms = problem.backend, problem.likelihood.terms
    posterior, edge, joint = POSTERIOR_SHARE / oversample**0.5, EDGE_SHARE / oversample**2, 0.0
    if terms.smooth:
        fall = max(problem.snr * problem.data_weight**0.5, 1.0) ** -SNR_POWER
        posterior, edge, joint = fall * posterior, 0.0, fall * JOINT_SHARE
    out = backend.empty(mean.shape)
    backend.launch(
        "calibrate",
        mean.size,
        out=out,
        variance=variance,
        mean=mean,
        extra=extra,
        nx=mean.shape[1],
        nz=mean.shape[2],
        posterior_share=posterior,
        edge_share=edge + BLUR_SHARE * terms.blur**2,
        joint_share=joint,
    )
    return out
