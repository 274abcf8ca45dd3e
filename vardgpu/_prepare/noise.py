"""The gain: detector units for each photon, found as a variance over a mean."""

import numpy as np

from .._model.noise import robust_variance
from .._types import Host

LIT = 0.2  # a pixel with less than this share of the usual flat is outside the beam
# A flat's flicker is divided out when this share of its pixels are within this much of its level.
MOSTLY, STEADY = 0.9, 0.25


def gain_from_flats(groups: list[Host], dark_variance: float) -> float | None:
    """From dark-subtracted (frame, row, column) groups; None unless one has frames that differ."""
    deviations, levels = [], []
    for frames in (group for group in groups if len(group) > 1):
        level = np.median(frames, axis=0)
        lit = np.isfinite(level) & (level > max(LIT * np.nanmedian(level), 0))
        if not lit.any():
            continue
        steady = frames[:, lit]
        ratios = steady / level[lit]
        usual = np.abs(ratios - np.nanmedian(ratios, axis=1, keepdims=True)) < STEADY
        if usual.mean() > MOSTLY:  # otherwise the noise is far above any flicker of the beam
            steady /= np.mean(ratios, axis=1, keepdims=True, where=usual)
        deviations.append((np.diff(steady, axis=0) / np.sqrt(2 * level[lit])).ravel())
        levels.append(level[lit].mean())
    if not deviations:
        return None
    total = robust_variance(np.concatenate(deviations))
    return max(total - dark_variance / float(np.mean(levels)), total / 2) or None
