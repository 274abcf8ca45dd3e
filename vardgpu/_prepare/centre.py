"""Finds the column on which the rotation axis projects."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from .._types import Host

MOST_PAIRS = 64  # of opposite views that are compared
# The mismatch of opposite views, as a share of their variance. Below the first it is trusted over
# any other method, and above the second the views have nothing in common.
CLOSE_MATCH, NO_MATCH = 0.02, 0.5
COARSE_STEP = np.deg2rad(3)  # with views further apart, the two ends of half a turn differ too much
FEATURELESS = 1e-4  # a view whose attenuation varies by less shows no object
CLEAR_EDGES = 0.1  # with less than this share of the peak at its edges, the object is all in view
SHADOW = 0.03  # columns with more than this share of the peak are the object's
# In steps between views: how far short of 180° a scan may end and still be matched across the gap,
# and how far past 180° it must go for the match to rest on more than its two ends.
SHORT_BY, WELL_PAST = 2.5, 4
NARROWEST_OVERLAP = 0.03  # of the detector: the axis is not sought nearer than this to an edge
NEARBY = 0.03  # of the detector, or three columns: how far a centre may be from `near`
FAULTY = 3  # columns, of which one may be faulty
SMOOTHING = 1.5  # columns
FanAngle = Callable[[Host], Host]


def find_centre(
    lines: Host, angles: Host, fan_angle: FanAngle | None, near: float | None = None
) -> tuple[float, str] | None:
    """The centre and the method that found it, or None if the scan does not show it.

    Args:
        lines: (view, column) attenuation, near zero in air.
        fan_angle: of a ray, from its distance in columns to the centre; None for parallel rays.
        near: a column that the centre is known to be close to.
    """
    if not has_structure(lines):
        return None
    # A faulty column stays in its place, and would pass for the axis or for another's mirror image.
    usual = np.median(lines, axis=0)
    lines = lines - usual + median_filter(usual, FAULTY, mode="nearest")
    pairs = Opposites(lines, angles, fan_angle)
    lines, turn, step = pairs.lines, pairs.turn, pairs.step
    overlap, whole = turn[-1] - np.pi, is_all_in_view(lines)
    found = None
    if overlap > -SHORT_BY * step or fan_angle:
        found = pairs.match(near)
    # Half a turn has only its two ends to match. Centres of mass use every view, so they are
    # better in noise or with coarse steps, but an uneven beam pulls them aside.
    weak = found is None or (
        overlap < WELL_PAST * step and (found[1] > CLOSE_MATCH or step > COARSE_STEP)
    )
    if weak and whole and fan_angle is None:
        return _fit_centroids(lines, turn), "centres of mass"
    return None if found is None else (found[0], "opposite rays")


def has_structure(lines: Host) -> bool:
    return len(lines) >= 3 and lines.shape[1] >= 8 and np.ptp(lines, axis=1).max() >= FEATURELESS


def is_all_in_view(lines: Host) -> bool:
    edges = np.quantile(np.maximum(lines[:, :2].mean(axis=1), lines[:, -2:].mean(axis=1)), 0.9)
    return bool(edges < CLEAR_EDGES * np.quantile(lines, 0.99))


def _fit_centroids(lines: Host, turn: Host) -> float:
    """In a parallel beam the centre of mass traces a sinusoid about the axis."""
    smooth = gaussian_filter1d(lines, 2, axis=1)
    shadow = np.flatnonzero(np.quantile(smooth, 0.98, axis=0) > SHADOW * np.quantile(smooth, 0.99))
    columns = np.arange(lines.shape[1])
    mass = (
        lines * ((columns >= shadow[0] - 2) & (columns <= shadow[-1] + 2)) if len(shadow) else lines
    )
    design = np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], axis=1)
    return float(np.linalg.lstsq(design * mass.sum(axis=1, keepdims=True), mass @ columns)[0][0])


class Opposites:
    """Pairs of rays on one line: that at fan angle g in view b is that at −g in b + π − 2g."""

    def __init__(self, lines: Host, angles: Host, fan_angle: FanAngle | None) -> None:
        turn, order = np.unique(np.round(angles % (2 * np.pi), 9), return_index=True)
        gaps = np.diff(turn, append=turn[0] + 2 * np.pi)
        start = (gaps.argmax() + 1) % len(turn)
        self.turn = turn = (np.roll(turn, -start) - turn[start]) % (2 * np.pi)
        self.lines, self.step = np.roll(lines[order], -start, 0), float(np.median(gaps))
        self._fan_angle = fan_angle or np.zeros_like
        # A scan that just misses 180° is extrapolated across the gap.
        nearly = np.pi - turn[-1] < SHORT_BY * self.step
        self._end = max(np.pi * nearly, turn[-1]) + 1e-3 * self.step
        widest = 2 * abs(float(self._fan_angle(np.array(lines.shape[1] / 2))))
        usable = np.flatnonzero(turn + np.pi - widest <= self._end)
        picks = np.linspace(0, len(usable) - 1, min(MOST_PAIRS, len(usable))).astype(int)
        self._views = usable[picks]
        self._fine = gaussian_filter1d(self.lines, SMOOTHING, axis=1, mode="nearest")

    def match(self, near: float | None = None) -> tuple[float, float] | None:
        """The centre and its mismatch."""
        count = self.lines.shape[1]
        if not len(self._views):
            return None
        stride, margin = max(count // 256, 1), max(NARROWEST_OVERLAP * count, 3)
        candidates = np.arange(margin, count - 1 - margin, stride / 2)
        if near is not None:
            candidates = candidates[np.abs(candidates - near) <= max(NEARBY * count, 3)]
        smooth = gaussian_filter1d(self.lines, SMOOTHING * stride, axis=1, mode="nearest")
        floor = 1e-4 * self.lines.var()
        scores = [self._mismatch(smooth, centre, stride, floor) for centre in candidates]
        if not len(scores) or min(scores) > NO_MATCH:
            return None
        candidates = candidates[np.argmin(scores)] + np.linspace(-stride, stride, 41)
        scores = [self._mismatch(self._fine, centre, 1, floor) for centre in candidates]
        return float(candidates[np.argmin(scores)]), min(scores)

    def errors(self, centre: float, apart: float = np.pi) -> Host:
        """(pair of views,): the mean squared difference; NaN where no ray has a partner."""
        own, opposite, seen = self._pairs(self._fine, centre, 1, apart)
        with np.errstate(invalid="ignore"):
            return np.sum((own - opposite) ** 2, axis=1, where=seen) / seen.sum(axis=1)

    def _pairs(self, smooth: Host, centre: float, stride: int, apart: float) -> list[Host]:
        turn, half = self.turn, min(centre, smooth.shape[1] - 1 - centre)
        offsets = np.arange(-(half // stride), half // stride + 1) * stride
        own = _along_columns(smooth, self._views[:, None], centre + offsets)
        wanted = turn[self._views, None] + apart - 2 * self._fan_angle(offsets)
        before = np.clip(np.searchsorted(turn, wanted) - 1, 0, len(turn) - 2)
        share = (wanted - turn[before]) / (turn[before + 1] - turn[before])
        one, other = (_along_columns(smooth, before + k, centre - offsets) for k in (0, 1))
        return [own, one + share * (other - one), wanted <= self._end]

    def _mismatch(self, smooth: Host, centre: float, stride: int, floor: float) -> float:
        own, opposite, seen = self._pairs(smooth, centre, stride, np.pi)
        if seen.sum() < 6:
            return np.inf
        own, opposite = own[seen], opposite[seen]
        # The error is relative to the structure in these columns. Otherwise two stretches of air
        # would match best.
        return float(
            np.mean((own - opposite) ** 2) / (own.var() + opposite.var() + floor)
            + floor / (own.var() + floor)
        )


def _along_columns(lines: Host, views: Host, columns: Host) -> Host:
    left = np.clip(np.floor(columns).astype(int), 0, lines.shape[1] - 2)
    return lines[views, left] + (columns - left) * (lines[views, left + 1] - lines[views, left])
