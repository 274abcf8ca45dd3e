"""The gain: detector units for each photon, found as a variance over a mean."""

import numpy as np

from .._types import Host

CLIP = 4.0  # standard deviations beyond which a deviation is an edge or a spot, and not noise
LIT = 0.2  # a pixel with less than this share of the usual flat is outside the beam
# A flat's flicker is divided out when this share of its pixels are within this much of its level.
MOSTLY, STEADY = 0.9, 0.25


def robust_variance(deviations: Host) -> float:
    """The mean square, without outliers such as edges and bright spots."""
    squares = np.square(deviations[np.isfinite(deviations)], dtype=float)
    if not squares.size:
        return 0.0
    variance = np.median(squares) / 0.455  # the median of a squared unit normal
    if not variance and np.mean(squares > 0) > 0.2:  # very low counts: most differences are zero
        variance = squares.mean()
    for _ in range(3):
        variance = squares[squares <= CLIP**2 * variance].mean()
    return float(variance)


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


def gain_from_views(signal: Host, flat: Host) -> float | None:
    """From dark-subtracted views in order of angle, (view, row, column).

    A second difference along the columns and one along the views leave little of the object, and
    nothing of the detector's fixed pattern.
    """
    if len(signal) < 3 or signal.shape[2] < 3:
        return None
    deviations = []
    for row in range(signal.shape[1]):
        open_beam = np.where(flat[row] > 0, flat[row], np.nan)
        transmission = signal[:, row] / open_beam
        rough = np.diff(np.diff(transmission, 2, axis=0), 2, axis=1)
        variance = transmission / open_beam  # of the transmission, at a gain of 1
        variance = variance[:-2] + 4 * variance[1:-1] + variance[2:]
        variance = variance[:, :-2] + 4 * variance[:, 1:-1] + variance[:, 2:]
        usable = variance > 0
        deviations.append(rough[usable] / np.sqrt(variance[usable]))
    return robust_variance(np.concatenate(deviations)) or None
