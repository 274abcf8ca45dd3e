"""What a parallel beam's rows show of movement along the axis.

Turning the object about an upright axis keeps each row's total. A view that is shifted up or down
shifts the totals, and an axis that nods towards the source lifts whatever is nearer.
"""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import LinearOperator, lsqr

from .._geometry.grid import Grid
from .._geometry.scanners import Laminography
from .._operators.projector import Projector
from .._types import Host
from .shifts import LEAST_SHIFT, shifted

BANDS = 32
STEPS = 24  # of conjugate gradients, for each tilt that is tried
FEWEST_ROWS, FEWEST_VIEWS = 16, 12
SMOOTHING = 1.5  # rows
EXPLAINED = 0.3  # a cause must leave less than this share of the totals' variance beyond noise
ABOVE_NOISE = 1.5  # for shifts, which can fit noise too, that share must be this many times it
AS_GOOD = 0.1  # one tilt is preferred to a shift for each view, unless it leaves this share more


def row_moments(lines: Host) -> Host:
    """(3 + band, view, row): each row's total, its first moment, a total of noise alone, and its
    mean in each of a few bands of columns."""
    columns = np.arange(lines.shape[2])
    size = -(-len(columns) // BANDS)
    bands = (columns[:, None] // size == np.arange(len(columns) // size)) / size
    weights = np.c_[columns**0, columns - columns.mean(), (-1) ** columns, bands]
    return np.moveaxis(lines @ weights, 2, 0)


def vertical_movement(moments: Host, angles: Host) -> tuple[Host | None, float]:
    """Each view's shift in rows, or None. And, roughly, the rows by which a point rises for each
    column that it comes nearer to the detector, or 0."""
    totals, first, noise = gaussian_filter1d(moments[:3], SMOOTHING, axis=2, mode="nearest")
    views, rows = totals.shape
    if rows < FEWEST_ROWS or views < FEWEST_VIEWS:
        return None, 0.0
    inner = slice(rows // 6, -(rows // 6))

    def varying(values: Host) -> Host:
        """Less what is the same in every view, and a flux that changes."""
        values = values[:, inner] - values[:, inner].mean(axis=0)
        return values - values.mean(axis=1, keepdims=True)

    floor = np.sum(varying(noise) ** 2)
    before = np.sum(varying(totals) ** 2) - floor
    if not before > floor / 4:
        return None, 0.0
    shifts = _aligning(totals, inner)
    by_shifts = np.sum(varying(shifted(totals, shifts)) ** 2) - floor

    # The first moment is a sinusoid, whose slope is the moment along the rays.
    waves = np.c_[np.cos(angles), np.sin(angles), angles**0]
    cosine, sine, _ = np.linalg.lstsq(waves, first)[0]
    depth = np.outer(waves[:, 0], sine) - np.outer(waves[:, 1], cosine)
    tilts = np.array([-varying(np.gradient(a, axis=1)).ravel() for a in (depth, first)]).T
    found = np.linalg.lstsq(tilts, varying(totals).ravel())[0]
    by_tilts = np.sum((varying(totals).ravel() - tilts @ found) ** 2) - floor
    if by_tilts < min((1 - EXPLAINED) * before, by_shifts + AS_GOOD * before):
        # The second is the lean, which the rows' centres give better.
        nods = np.sum((tilts[:, 0] * found[0]) ** 2) > EXPLAINED * before
        return None, float(found[0]) * bool(nods)
    moved = by_shifts < EXPLAINED * before > ABOVE_NOISE * floor and shifts.std() > LEAST_SHIFT
    return (shifts if moved else None), 0.0


def best_nod(bands: Host, angles: Host, centre: float, near: float) -> float:
    """The nod under which some volume fits the views best, or 0 if that is no better than none.

    Args:
        bands: (band, view, row), as `row_moments` gives them.
        centre, near: in bands, and in rows for each band.
    """
    every = -(-len(angles) // (3 * BANDS))
    lines, angles = bands[:, ::every].transpose(1, 2, 0).astype(np.float32), angles[::every]
    # Tilted rays blur along z, and so would fit the finest detail worse whatever the truth.
    lines, (_, rows, columns) = gaussian_filter1d(lines, SMOOTHING, axis=1), lines.shape
    nods, misfits, start = near * np.arange(5), [], None
    margin = math.ceil(abs(nods[-1]) * columns / 2)
    # Rows are made thin, so that the tilt is slight however few the bands are.
    grid = Grid((rows + 2 * margin, columns, columns), (1 / columns, 1.0, 1.0))
    detector = {"rows": rows, "columns": columns, "center": centre, "pixel_size": (1 / columns, 1)}
    for nod in nods:
        scanner = Laminography(angles, axis_tilt=-np.arctan(nod / columns), **detector)
        projector = Projector(scanner, grid, "cpu", detector_width=True)
        operator = LinearOperator(
            (lines.size, math.prod(grid.shape)),
            lambda x, A=projector: A.forward(x.reshape(grid.shape)).ravel(),
            lambda y, A=projector: A.back(y.reshape(lines.shape)).ravel(),
        )
        for _ in range(1 + (start is None)):
            fitted = lsqr(operator, lines.ravel(), atol=0, btol=0, iter_lim=STEPS, x0=start)
            if start is None:  # every tilt goes on from the upright fit, continued past its ends
                slices = np.arange(grid.shape[0]).clip(margin, margin + rows - 1)
                start = fitted[0].reshape(grid.shape)[slices].ravel()
        misfits.append(fitted[3] ** 2)
    k = int(np.clip(np.argmin(misfits), 1, 3))
    square, slope, _ = np.polyfit(nods[k - 1 : k + 2], misfits[k - 1 : k + 2], 2)
    better = square > 0 and min(misfits) < (1 - AS_GOOD / 4) * misfits[0]
    return float(-slope / (2 * square)) if better else 0.0


def _aligning(totals: Host, inner: slice) -> Host:
    """(view,), with a mean of 0."""
    shifts, steps = np.zeros(len(totals)), np.arange(-inner.start, inner.start + 0.1, 0.5)

    def gaps(shifts: Host, usual: Host) -> Host:
        gaps = (shifted(totals, shifts) - usual)[:, inner]
        return gaps - gaps.mean(axis=1, keepdims=True)

    for round_ in range(6):
        usual = shifted(totals, shifts).mean(axis=0)
        if round_ < 2:
            misfits = [np.sum(gaps(0 * shifts + step, usual) ** 2, axis=1) for step in steps]
            shifts = steps[np.argmin(misfits, axis=0)]
        else:
            slope = np.gradient(usual)[inner] - np.gradient(usual)[inner].mean()
            shifts = shifts - gaps(shifts, usual) @ slope / (slope @ slope + 1e-30)
        shifts = shifts - shifts.mean()
    return shifts
