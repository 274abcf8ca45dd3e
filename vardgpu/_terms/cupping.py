"""Which curve of hardening gives an object's main material the same value throughout."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter

from .._types import Host

SOLID = 0.3  # of the usual attenuation; fainter voxels are outside the object
ALIKE = 0.12  # voxels this near the smooth fit, as a fraction, are of the main material
PATCH = 30  # voxels that err together
MAIN = 0.2  # the least fraction of the object that this material must fill, away from its edges


def flattest(image_at: Callable[[float], Host]) -> tuple[float, float]:
    """The curve and its standard error. `image_at` gives a slice for a curve, from 0 to about 2."""
    cupped, curved = image_at(0.0), image_at(1.0)
    smooth = gaussian_filter(cupped, 1)
    if not smooth.max() > 0:
        return 0.0, np.inf
    body = smooth > SOLID * np.median(smooth[smooth > 0.1 * smooth.max()])
    main = inner = binary_erosion(body, iterations=2)
    for _ in range(4):
        if main.sum() < max(MAIN * body.sum(), 2 * PATCH):
            return 0.0, np.inf
        # Where a curve raises the image most, without the noise and the streaks.
        shape = gaussian_filter(main * curved, 3) / (gaussian_filter(main * cupped, 3) + 1e-30)
        fit = np.polyval(np.polyfit(shape[main], smooth[main], 1), shape)
        ratio = smooth / np.maximum(fit, 1e-30)
        alike = np.abs(ratio / np.median(ratio[main]) - 1) < ALIKE
        used, main = main, inner & binary_erosion(alike)
    shape = (shape[used] - shape[used].mean()) / (shape[used].std() + 1e-30)

    def cupping(image: Host) -> tuple[float, float]:
        values = gaussian_filter(image, 1)[used]
        values = values / values.mean()
        slope = float(np.mean(values * shape))
        return slope, float(np.std(values - slope * shape) * np.sqrt(PATCH / len(values)))

    before = cupping(cupped)[0]
    rate = cupping(curved)[0] - before
    if not rate > 0:
        return 0.0, np.inf
    curve = float(np.clip(-before / rate, 0, 2))
    left, error = cupping(image_at(curve))
    return max(curve - left / rate, 0.0), error / rate
