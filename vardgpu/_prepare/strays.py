"""Frames at the ends of a sinogram, (view, column), that are no part of its turn."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._types import Host

SMOOTHING = 3.0  # columns
MOST_STRAYS = 6
JUMP = 12  # a step to a stray is this many times the large steps of the scan, in squared difference


def without_strays(lines: Host) -> range:
    """The views but for a few at either end that jump back to earlier angles, as for alignment."""
    if len(lines) < 4 * MOST_STRAYS:
        return range(len(lines))
    smooth = gaussian_filter1d(lines, SMOOTHING, axis=1)
    steps = np.mean(np.diff(smooth, axis=0) ** 2, axis=1)
    usual = np.quantile(steps[MOST_STRAYS:-MOST_STRAYS], 0.95)
    jumps = np.flatnonzero(steps > JUMP * usual) + 1
    start = int(jumps[jumps <= MOST_STRAYS].max(initial=0))
    stop = int(jumps[jumps >= len(lines) - MOST_STRAYS].min(initial=len(lines)))
    # A view that is like no other is a fault, and has its place in the turn.
    like = [
        np.mean((smooth[start:stop] - stray) ** 2, axis=1).min() < 4 * usual
        for stray in (*smooth[:start], *smooth[stop:])
    ]
    return range(start, stop) if all(like) else range(len(lines))
