"""Which curve of hardening makes an image flattest inside, away from its edges."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter

from .._types import Host

SOLID = 0.3  # of the usual attenuation; fainter voxels are outside the object
EDGE = 0.06  # of the same, from one voxel to the next; cupping is never this steep
FEWEST_VOXELS = 40
ROUNDS = 2


def flattest(image_at: Callable[[float], Host], guess: float) -> tuple[float, float]:
    """The curve's strength, and the share of the object that is plain enough to judge it by.

    `image_at` gives a slice for a strength. With no plain inside, both figures are 0.
    """
    plain = image_at(0.0)
    if not plain.max() > 0:
        return 0.0, 0.0
    smooth = gaussian_filter(plain, 1)
    body = smooth > SOLID * np.median(smooth[plain > 0.1 * plain.max()])

    def slopes(image: Host) -> Host:
        return np.array(np.gradient(gaussian_filter(image / image[body].mean(), 0.8)))

    cupped = slopes(plain)
    inside = ~binary_dilation((np.hypot(*cupped) > EDGE) | ~body, iterations=2)
    if inside.sum() < FEWEST_VOXELS:
        return 0.0, 0.0
    for _ in range(ROUNDS):
        curved = slopes(image_at(guess))
        change, steepness = curved - cupped, np.sum(cupped**2 + curved**2, axis=0)
        # Faint detail of the object's own counts for less.
        weights = inside / (1 + steepness / (4 * np.median(steepness[inside]) + 1e-12))
        share = -np.sum(weights * cupped * change) / (np.sum(weights * change**2) + 1e-30)
        guess *= float(np.clip(share, 0, 1.5))
        if not guess:
            break
    return guess, float(inside.sum() / body.sum())
