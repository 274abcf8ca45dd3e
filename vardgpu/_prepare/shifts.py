"""Finds views that are shifted sideways against each other. Sinograms are (view, column)."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates

from .._types import Host
from .symmetry import SHADOW

CLEAR_EDGES = 0.1  # with less than this share of the peak at its edges, the object is all in view
COARSEST_STEP = np.deg2rad(6.5)  # with views further apart, the turning itself looks like shifts
FEWEST_VIEWS = 24
LEAST_SHIFT = 0.15  # columns, RMS; less blurs no more than a pixel's own width does
SMOOTHER = 0.6  # undoing true shifts leaves less than this share of the roughness between views
NEIGHBOURS, ROUNDS = 3.0, 4  # views on each side that a view is aligned to, and how often
WIDEST = 512  # columns; a wider sinogram is binned


def is_all_in_view(lines: Host) -> bool:
    edges = np.quantile(np.maximum(lines[:, :2].mean(axis=1), lines[:, -2:].mean(axis=1)), 0.9)
    return bool(edges < CLEAR_EDGES * np.quantile(lines, 0.99))


def shifted(lines: Host, shifts: Host) -> Host:
    """With each view moved back by its shift."""
    views, columns = np.indices(lines.shape)
    return map_coordinates(lines, [views, columns + shifts[:, None]], order=1, mode="nearest")


def find_shifts(lines: Host, angles: Host, *, parallel: bool) -> Host | None:
    """(view,) in columns, less what a moved object or axis explains; None if negligible."""
    if len(lines) < FEWEST_VIEWS or np.median(np.diff(np.sort(angles))) > COARSEST_STEP:
        return None
    order, size = np.argsort(angles, kind="stable"), -(-lines.shape[1] // WIDEST)
    binned = (
        lines[order, : lines.shape[1] // size * size].reshape(len(lines), -1, size).mean(axis=2)
    )
    smooth = gaussian_filter1d(binned, 1.5, axis=1, mode="nearest")
    # What does not move, such as stripes and an uneven beam, says nothing of the shifts.
    if size * _bend_shifts(smooth).std() < LEAST_SHIFT:
        return None
    # A fan's perspective adds harmonics to the path of the centre of mass.
    turns = np.outer(angles[order], np.arange(1, 2 if parallel else 4))
    rigid = np.hstack([np.ones((len(lines), 1)), np.cos(turns), np.sin(turns)])
    candidates = [_by_neighbours(smooth), *[_centroids(smooth)] * is_all_in_view(smooth)]
    best, least = None, SMOOTHER * _roughness(smooth)
    for shifts in candidates:
        shifts = shifts - rigid @ np.linalg.lstsq(rigid, shifts)[0]
        rough = _roughness(shifted(smooth, shifts))
        if rough < least and size * shifts.std() > LEAST_SHIFT:
            # Centres of mass also see slow drifts, so they win unless they are clearly rougher.
            best, least = size * shifts, min(least, 1.5 * rough)
    return None if best is None else best[np.argsort(order)]


def _roughness(lines: Host) -> float:
    return float(np.mean(np.diff(lines, 2, axis=0) ** 2))


def _offsets(lines: Host, reference: Host) -> Host:
    slopes = np.gradient(reference, axis=1)
    return np.sum((reference - lines) * slopes, axis=1) / (np.sum(slopes**2, axis=1) + 1e-30)


def _bend_shifts(lines: Host) -> Host:
    """Of each view against the mean of its two neighbours."""
    return _offsets(lines[1:-1], (lines[:-2] + lines[2:]) / 2)


def _by_neighbours(lines: Host) -> Host:
    shifts = np.zeros(len(lines))
    for _ in range(ROUNDS):
        aligned = shifted(lines, shifts)
        shifts += _offsets(aligned, gaussian_filter1d(aligned, NEIGHBOURS, axis=0, mode="nearest"))
    return shifts


def _centroids(lines: Host) -> Host:
    mass = np.maximum(lines - SHADOW * np.quantile(lines, 0.99) / 3, 0)
    return mass @ np.arange(lines.shape[1]) / (mass.sum(axis=1) + 1e-30)
