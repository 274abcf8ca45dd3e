"""What a sinogram, (view, column), shows of the rotation: its extent, its sense, and strays."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._model.noise import robust_variance
from .._types import Host
from .centre import SMOOTHING, FanAngle, Opposites

FEWEST_VIEWS, FEWEST_PAIRS = 12, 6
CERTAIN = 4.0  # standard errors
WHOLE = 0.25  # in a whole turn, opposite views differ by under this share of what others do
BETTER = 0.98  # the other sense must leave less than this share of the mismatch
MOST_STRAYS = 6
JUMP = 12  # a step to a stray is this many times the large steps of the scan, in squared difference


def _gain(worse: Host, better: Host) -> float:
    """In standard errors, over the pairs of views that both have."""
    gains = (worse - better)[np.isfinite(worse - better)]
    return (
        float(gains.mean() * np.sqrt(len(gains)) / (gains.std() + 1e-30))
        if len(gains) >= FEWEST_PAIRS
        else 0
    )


def whole_turn(lines: Host, fan_angle: FanAngle | None) -> bool | None:
    """None unless these even views go right round; else whether the last repeats the first."""
    if len(lines) < FEWEST_VIEWS:
        return None
    noise = robust_variance(np.diff(lines, 2, axis=1)) / 6 / (np.sqrt(np.pi) * SMOOTHING)
    angles = np.linspace(0, 2 * np.pi, len(lines), endpoint=False)
    for sense in (1, -1) if fan_angle else (1,):
        pairs = Opposites(lines, sense * angles, fan_angle)
        if not (found := pairs.match()):
            continue
        opposite = pairs.errors(found[0])
        others = min((pairs.errors(found[0], np.pi * k) for k in (0.5, 0.75)), key=np.nanmean)
        excess = [np.nanmean(errors) - noise for errors in (opposite, others)]
        if _gain(others, opposite) > CERTAIN and excess[0] < WHOLE * excess[1]:
            ends = gaussian_filter1d(lines[[-2, -1, 0, 1]], SMOOTHING, axis=1)
            steps = np.mean(np.diff(ends, axis=0) ** 2, axis=1) - noise
            return bool(steps[1] < WHOLE * steps[::2].mean() and steps[::2].mean() > noise)
    return None


def is_reversed(lines: Host, angles: Host, fan_angle: FanAngle) -> bool | None:
    """Whether a fan's stage turned against its angles; None if the data cannot tell."""
    if len(lines) < FEWEST_VIEWS:
        return None
    senses = [Opposites(lines, angles, f) for f in (fan_angle, lambda at: -fan_angle(at))]
    first = senses[0].match()
    matches = [first, senses[1].match(first[0] if first else None)]
    if not any(matches):
        return None
    given, other = (
        pairs.errors((match or first or matches[1] or [0.0])[0])
        for pairs, match in zip(senses, matches, strict=True)
    )
    if _gain(given, other) > CERTAIN and np.nanmean(other) < BETTER * np.nanmean(given):
        return True
    return False if _gain(other, given) > CERTAIN else None


def without_strays(lines: Host) -> range:
    """The views but for a few at either end that jump back to earlier angles, as for alignment."""
    if len(lines) < 4 * MOST_STRAYS:
        return range(len(lines))
    smooth = gaussian_filter1d(lines, 2 * SMOOTHING, axis=1)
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
