"""Misfit beyond the noise and the voxels' own, and the patterns that explain it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._types import Host

# Square voxels misfit a ray by about this share of its squared bend, even where all is well.
VOXELS_OWN, SMOOTHING = 0.03, 4.0  # the second is in columns
BEYOND = 1.3  # misfit is warned of at this many times what that and the noise allow
HARMLESS = 0.004  # unless it is under this fraction of the line integrals
EXPLAINED = 0.25  # a cause is named if it explains this share of the misfit in rays it never saw
RUN = 6  # neighbouring columns, which are fitted or tested together


@dataclass(frozen=True)
class Rays:
    """(view, row, column), in order of angle: standardised residuals, the fit's line integrals, and
    their Poisson precision, which is 0 for a ray that is left out."""

    residuals: Host
    lines: Host
    weights: Host

    def misfit(self, noise: float) -> list[float] | None:
        """Its variance over the noise's, and its size over the line integrals'; None if it is no
        more than is to be expected. In bands of columns, most of the voxels' own cancels."""
        used = self.weights > 0
        if not used.any():
            return None
        measured = self.lines - self.residuals / np.sqrt(self.weights + 1)
        bends = np.mean(self.weights[..., 1:-1] * np.diff(measured, 2) ** 2) / used.mean()
        smooth = gaussian_filter1d(self.residuals, SMOOTHING, mode="constant")
        band = 2 * np.sqrt(np.pi) * SMOOTHING  # columns, over which that averages the noise
        variance = float(band * np.mean(smooth[used] ** 2))
        chance = 1 + 3 * np.sqrt(2 * band / used.sum())
        if variance < max(BEYOND, chance) * (noise + VOXELS_OWN * bends):
            return None
        size = np.sqrt(
            (variance - noise) / band / np.mean((self.weights * self.lines**2)[used] + 1e-30)
        )
        return [variance / noise, float(size)] if size > HARMLESS else None

    def causes(self, angles: Host, mirrors: Host) -> list[str]:
        """The one that explains most, if any explains enough. Each is fitted to half of the rays,
        and scored on the others."""
        residuals = gaussian_filter1d(self.residuals, 1.0)  # which leaves less of the voxels' own
        roots = np.sqrt(self.weights)
        slopes = roots * np.gradient(gaussian_filter1d(self.lines, 1.0), axis=2)
        # The image takes up the part of a constant shift that moving the object would explain.
        turning = np.c_[np.cos(angles), np.sin(angles)]
        steady = 1 - turning @ np.linalg.lstsq(turning, np.ones(len(angles)))[0]
        views, _, columns = np.indices(residuals.shape, sparse=True)
        by_columns = columns // RUN % 2 == 0

        def explained(pattern: Host, shared: tuple[int, ...], half: Host) -> float:
            """The pattern has one size along the axes `shared`."""
            left = 0.0
            for seen in (half, ~half):
                sums = (
                    np.sum(seen * pattern * a, shared, keepdims=True) for a in (residuals, pattern)
                )
                size = next(sums) / (next(sums) + 1e-30)
                left += np.sum(~seen * (residuals - size * pattern) ** 2)
            return float(1 - left / np.sum(residuals**2))

        shares = {
            "motion": explained(slopes, (1, 2), by_columns),
            "flux": explained(roots, (1, 2), columns < columns.mean()),
            "centre": 2 * explained(slopes * steady[:, None, None], (0, 1, 2), by_columns),
        }
        # The misfit at an edge round the axis stays in its columns too, but is alike on both sides.
        still = self.residuals.mean(axis=0)
        still -= gaussian_filter1d(still, 3)
        mirrored = still[:, np.nan_to_num(mirrors).round().astype(int)] * np.isfinite(mirrors)
        if np.sum(still * mirrored) < np.sum(still**2) / 2:
            shares["stripes"] = explained(roots, (0,), views % 2 == 0)
        best = max(shares, key=shares.__getitem__)
        return [best] * (shares[best] > EXPLAINED)
