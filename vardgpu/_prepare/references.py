"""Flats and darks: one frame from many, and the open beam's level through the scan."""

import numpy as np

from .._types import Host
from .noise import robust_variance

# A reading is a bright spot when it is above its pixel's median by this many standard deviations,
# plus this share of the median.
SPOT_DEVIATIONS, SPOT_SHARE = 8, 0.05
BLANK_FLAT = 0.5  # a flat with less than this share of the usual light was taken without the beam
BANDS = 16  # across the detector; the outer quarter of them on each side is searched for air
# The rest are attenuations, and each is used with an allowance for noise.
LEVEL_RISE, LEVEL_RISE_SHARE = 0.001, 0.008  # inward from the edge; more is an object's slope
PLAINLY_AIR = 0.01  # an edge this clear is air whatever its slope, and two sides this close agree
NEARLY_CLEAR, STEADY = 0.05, 0.03  # an edge darker than the first must vary by under the second
BRIGHTER_BAND = 0.02  # an inner band that is this much brighter shows that the edge is shaded
IN_THE_WAY = 0.12  # a view whose edge is this much darker than most has the object across it
DIMMEST_AIR = 0.5  # anything darker at the detector's edge is taken to be an object


def robust_mean(frames: Host, variance: Host | float | None = None, gain: float = 0.0) -> Host:
    """(row, column): the mean of the frames without bright spots; NaN where none is finite.

    A reading counts unless it is far above the pixel's lower median, for a noise variance of
    `variance` + `gain` × level. By default the variance is measured from the frames.
    """
    finite = np.isfinite(frames)
    ordered = np.sort(np.where(finite, frames, np.inf), axis=0)
    middle = np.take_along_axis(
        ordered, np.maximum(finite.sum(axis=0, keepdims=True) - 1, 0) // 2, 0
    )
    middle = np.where(np.isfinite(middle), middle, 0)
    if variance is None:
        variance = frame_variance(frames)
    limit = middle + SPOT_SHARE * np.abs(middle)
    limit = limit + SPOT_DEVIATIONS * np.sqrt(variance + gain * (np.abs(middle) + gain))
    kept = finite & (frames <= limit)
    with np.errstate(invalid="ignore"):
        return (np.sum(frames, axis=0, where=kept) / kept.sum(axis=0)).astype(np.float32)


def levelled(flats: Host) -> Host:
    """Each row of each frame scaled to the frames' mean level; NaN for a frame that is blank there.

    Then a beam that changed between frames is not taken for bright spots.
    """
    finite = np.isfinite(flats).all(axis=0)
    usual = np.where(finite, np.median(flats, axis=0), 0).clip(0)
    totals = np.sum(
        np.minimum(flats, 2 * usual + usual.mean(axis=1, keepdims=True)), axis=2, where=finite
    )
    lit = (totals > BLANK_FLAT * np.median(totals, axis=0)) & (totals > 0)
    level = np.sum(totals, axis=0, where=lit) / np.maximum(lit.sum(axis=0), 1)
    return flats * np.where(lit, level / np.where(lit, totals, 1), np.nan)[..., None].astype(
        np.float32
    )


def frame_variance(frames: Host) -> float:
    """A pixel's variance from frame to frame; two of three frames suffice to be good."""
    if len(frames) < 2:
        return 0.0
    with np.errstate(invalid="ignore"):
        pairs = [robust_variance(b - a) / 2 for a, b in zip(frames[:8], frames[1:9], strict=False)]
    return float(np.min(pairs) if len(pairs) < 4 else np.median(pairs))


def blend_weights(places: list[float], views: Host) -> Host:
    """(view, group): linear between the groups of flats on either side of each view."""
    distinct = np.unique(places)
    weights = [
        np.interp(views, distinct, distinct == place) / places.count(place) for place in places
    ]
    return np.stack(weights, axis=1).astype(np.float32)


def air_levels(counts: Host, flat: Host) -> Host | None:
    """(view,): what air transmits, or None if neither edge of the detector shows air.

    `counts` and `flat` are photons, (view, row, column), with the views as they were taken.
    """
    views, _, columns = counts.shape
    if columns < BANDS:
        return None
    lines, noise = _bands(counts, flat)
    typical = np.median(lines, axis=0)
    # Dim air must be as level as air is, on both sides, around something darker.
    outer = typical[[0, 1, -2, -1]]
    level = np.ptp(outer) < 4 * noise / np.sqrt(views) + LEVEL_RISE
    level = level and noise / np.sqrt(views) < PLAINLY_AIR / 3
    darkest = np.inf if level and typical.max() > outer[0] + IN_THE_WAY else -np.log(DIMMEST_AIR)

    sides = []
    for bands in (np.arange(BANDS // 4), BANDS - 1 - np.arange(BANDS // 4)):
        edge = typical[bands[0]]
        # An object wider than the detector grows thicker inward; air does not.
        rise = typical[bands[1]] - edge
        flat_enough = rise < LEVEL_RISE_SHARE * abs(edge) + 3 * noise / np.sqrt(views) + LEVEL_RISE
        # Nor does air change as the object turns.
        steady = edge < NEARLY_CLEAR or _scatter(lines[:, bands[0]]) < STEADY + 3 * noise
        if edge < darkest and steady and (flat_enough or edge < PLAINLY_AIR):
            brightest = bands[typical[bands].argmin()]
            clear = typical[brightest] < edge - BRIGHTER_BAND - 5 * noise / np.sqrt(views)
            sides.append(lines[:, brightest if clear else bands[0]])
    if not sides:
        return None
    agree = np.abs(sides[0] - sides[-1]) < 4 * noise + PLAINLY_AIR
    return np.exp(
        -_beam_history(np.where(agree, np.mean(sides, axis=0), np.min(sides, axis=0)), noise)
    )


def air_in_rows(counts: Host, flat: Host) -> Host | None:
    """As `air_levels`, from the brightest row that is even from side to side and steady."""
    found = []
    for row in range(counts.shape[1] if counts.shape[2] >= BANDS else 0):
        lines, noise = _bands(counts[:, row : row + 1], flat[:, row : row + 1])
        typical, history = np.median(lines, axis=0), np.median(lines, axis=1)
        even = np.ptp(np.quantile(typical, [0, 0.7])) < PLAINLY_AIR + 4 * noise / np.sqrt(
            len(lines)
        )
        if even and noise < NEARLY_CLEAR and flat[:, row].mean() > DIMMEST_AIR * flat.mean():
            found.append(np.exp(-_beam_history(history, noise / np.sqrt(BANDS / 2))))
    return max(found, key=np.median, default=None)


def brightest_band(counts: Host, flat: Host) -> float:
    """What the clearest part of the detector transmits in its clearest views, less its noise."""
    if counts.shape[2] < BANDS:
        return 0.0
    lines, noise = _bands(counts, flat)
    return float(np.exp(-np.quantile(lines, 0.1, axis=0).min() - 2 * noise))


def _bands(counts: Host, flat: Host) -> tuple[Host, float]:
    """(view, band) attenuation, and its noise."""
    starts = np.arange(BANDS) * counts.shape[2] // BANDS
    seen, lit = (np.add.reduceat(array, starts, axis=2).astype(float) for array in (counts, flat))
    noise = 1.25 / np.sqrt(np.median(seen) * seen.shape[1] + 1)
    # The median is over rows, some of which may be covered.
    return np.median(np.log((lit + 0.5) / (seen + 0.5)), axis=1), noise


def _scatter(values: Host) -> float:
    """The interquartile range about a straight line."""
    time = np.linspace(-1, 1, len(values))
    return float(np.ptp(np.quantile(values - time * (time @ values) / (time @ time), [0.25, 0.75])))


def _beam_history(lines: Host, noise: float) -> Host:
    """As little of the measured −log(level) as stands above its noise."""
    time = np.linspace(-1, 1, len(lines))
    clear = lines < np.quantile(lines, 0.25) + IN_THE_WAY + 4 * noise
    if clear.sum() < 3:
        return np.full(len(lines), np.median(lines))
    trend = np.polyval(np.polyfit(time[clear], lines[clear], 1), time)
    if np.abs(trend).max() < 6 * noise / np.sqrt(clear.sum()):
        trend[:] = 0
    rest = np.where(clear, lines - trend, 0)
    return trend + rest * max(1 - 2 * noise**2 / max(np.mean(rest**2), 1e-30), 0)
