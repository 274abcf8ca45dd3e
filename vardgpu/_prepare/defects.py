"""Faults in one row's sinogram, (view, column), with its views in order of angle.

The counts are never changed: a bad ray is left out, and a ring is corrected in the flat.
"""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import binary_dilation, binary_opening, gaussian_filter1d, uniform_filter1d

from .._types import Host
from .noise import robust_variance

ARCS = 6
RING_DAMPING = 0.01  # stripes wider than about ten columns are left: they may be the object


def stuck_columns(readings: Host, counts: Host) -> Host:
    """(column,): a few columns that never change, between neighbours that count and do."""
    constant = (readings == readings[0]).all(axis=0)
    if len(readings) < 8 or not constant.any():
        return np.zeros_like(constant)
    lively = ~constant & (counts.mean(axis=0) > 10)
    return constant & ~binary_opening(constant, np.ones(5)) & binary_dilation(lively, np.ones(5))


def bright_spots(counts: Host, flat: Host) -> Host:
    """Rays far brighter than the views before and after and the columns on both sides."""
    transmission = np.divide(counts, flat, out=np.zeros_like(counts), where=flat > 0)
    padded = np.pad(transmission, ((1, 1), (2, 2)))
    around = np.maximum(padded[:-2, 2:-2], padded[2:, 2:-2])
    np.maximum(around, np.maximum(padded[1:-1, :-4], padded[1:-1, 4:]), out=around)
    # A cluster of spots hides its neighbours, but nothing is much brighter than air.
    expected = np.minimum(around, 1.25 * max(np.quantile(transmission[::4], 0.9), 1)) * flat
    return (counts > 1.2 * expected + 7 * np.sqrt(expected + 2)) & (flat > 0)


def stripes(counts: Host, flat: Host) -> Host:
    """(column,): the attenuation that each detector pixel adds to every view."""
    views, columns = counts.shape
    good = np.flatnonzero((flat > 0).mean(axis=0) > 0.5)
    found = np.zeros(columns)
    if views < 3 * ARCS or len(good) < 16:
        return found
    lines = np.log((flat[:, good] + 0.5) / (counts[:, good] + 0.5))
    # The object moves from view to view and the stripes stay, so a median keeps the stripes. How
    # much the medians of different arcs disagree tells how far each column can be trusted.
    arcs = np.array(
        [np.median(arc, axis=0) for arc in np.array_split(np.diff(lines, 2, axis=1), ARCS)]
    )
    bend = np.median(arcs, axis=0)
    doubt = uniform_filter1d(np.median((arcs - bend) ** 2, axis=0), 3) * 4 / ARCS
    # Stripes are rougher than any object: a fourth difference has 70 times their variance.
    noise = robust_variance(np.diff(arcs[::2].mean(axis=0) - arcs[1::2].mean(axis=0), 2)) / 4
    variance = max(robust_variance(np.diff(bend, 2)) - noise, 0) / 70

    spikes = _spikes(bend, 6 * np.sqrt(6 * variance + doubt) + 0.01)
    bend -= np.diff(spikes, 2)
    found[good] = spikes
    if not variance:
        return found
    # Smooth curvature is the object's, and a large bend is the edge of something on the axis.
    doubt += 10 * gaussian_filter1d(bend, 3) ** 2 + RING_DAMPING * variance
    trust = variance / doubt
    trust[binary_dilation(np.abs(bend) > 4 * np.sqrt(6 * variance + doubt), np.ones(5))] = 0
    bands = np.zeros((3, len(good)))
    for k, pattern in enumerate(([1], [-2, -2], [1, 4, 1])):
        bands[k, 2 - k :] = np.convolve(trust, pattern)
    bands[2] += 1
    found[good] += solveh_banded(bands, np.convolve(trust * bend, [1, -2, 1]))
    return found


def _spikes(bend: Host, least: Host) -> Host:
    """Single columns that stand out: their second difference is (a, −2a, a)."""
    padded = np.pad(bend, 1)
    height = -bend / 2
    alone = np.maximum(np.abs(padded[:-2] - height), np.abs(padded[2:] - height)) < 0.3 * np.abs(
        height
    )
    return np.pad(np.where(alone & (np.abs(bend) > least), height, 0), 1)
