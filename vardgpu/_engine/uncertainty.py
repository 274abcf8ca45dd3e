"""From VARD's factorised variance to a standard deviation that covers the error.

With a strength above 1 the factorised variance is too wide inside flat regions, and too narrow at
edges, where a voxel is only partly filled. Two constants mend that. They were fitted so that 95%
intervals hold on simulated objects finer than the grid; docs/uncertainty.md gives the coverage on
other objects.
"""

from .._backends.base import Backend
from .._types import Array

POSTERIOR_SHARE = 0.4
EDGE_SHARE = 0.08  # of the mean squared step to the four neighbours in the slice


def calibrated_variance(backend: Backend, mean: Array, variance: Array, oversample: int) -> Array:
    """Replaces `variance`. Both volumes are (y, x, z), binned to the grid that was asked for."""
    _, nx, nz = mean.shape
    backend.launch(
        "calibrate",
        mean.size,
        variance=variance,
        mean=mean,
        step_y=nx * nz,
        step_x=nz,
        posterior_share=POSTERIOR_SHARE / oversample**0.5,
        edge_share=EDGE_SHARE / oversample**2,
    )
    return variance
