"""Faults in one row's sinogram, (view, column), with its views in order of angle.

The counts are never changed: a bad ray is left out, and a ring is corrected in the flat.
"""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import binary_dilation, binary_opening, gaussian_filter1d, uniform_filter1d

from .._types import Host
from .noise import robust_variance

COUNTING = 10  # a column with this mean count cannot read the same in every view by chance
WIDEST_STUCK = 4  # columns. A wider band that never changes is a shadow or a border
# A spot is brighter than its surroundings by this factor, and by this many standard deviations.
SPOT_RATIO, SPOT_DEVIATIONS = 1.2, 7
BRIGHTEST_AIR = 1.25  # of the usual level of air; nothing that the beam lights is brighter
ARCS = 6  # the scan is cut into this many, and a stripe must show in most of them
# A single column is a stripe of its own when it stands out by this many standard deviations, plus
# this attenuation, and its neighbours mirror it to within this share.
SPIKE_DEVIATIONS, LEAST_SPIKE, SPIKE_SYMMETRY = 6, 0.01, 0.3
EDGE_DEVIATIONS = 4  # a bend this far above the stripes' is the edge of something on the axis
BREADTH = 4  # real stripes are a few columns wide, so stronger than their roughness shows
RING_DAMPING = 0.01  # stripes wider than about ten columns are left: they may be the object


def stuck_columns(readings: Host, counts: Host) -> Host:
    """(column,): a few columns that never change, between neighbours that count and do."""
    constant = (readings == readings[0]).all(axis=0)
    if len(readings) < 8 or not constant.any():
        return np.zeros_like(constant)
    lively = ~constant & (counts.mean(axis=0) > COUNTING)
    band = np.ones(WIDEST_STUCK + 1)
    return constant & ~binary_opening(constant, band) & binary_dilation(lively, band)


def bright_spots(counts: Host, flat: Host) -> Host:
    """Rays far brighter than the views before and after and the columns on both sides."""
    transmission = np.divide(counts, flat, out=np.zeros_like(counts), where=flat > 0)
    padded = np.pad(transmission, ((1, 1), (2, 2)))
    around = np.maximum(padded[:-2, 2:-2], padded[2:, 2:-2])
    np.maximum(around, np.maximum(padded[1:-1, :-4], padded[1:-1, 4:]), out=around)
    # In a cluster of spots the neighbours are bright too, so the level of air limits them.
    expected = (
        np.minimum(around, BRIGHTEST_AIR * max(np.quantile(transmission[::4], 0.9), 1)) * flat
    )
    return (counts > SPOT_RATIO * expected + SPOT_DEVIATIONS * np.sqrt(expected + 2)) & (flat > 0)


def stripes(counts: Host, flat: Host) -> Host:
    """(view, column): a pattern across the detector, times a strength that drifts with the view."""
    views = len(counts)
    good = np.flatnonzero((flat > 0).mean(axis=0) > 0.5)
    found = np.zeros(counts.shape, np.float32)
    if views < 3 * ARCS or len(good) < 16:
        return found
    bends = np.diff(np.log((flat[:, good] + 0.5) / (counts[:, good] + 0.5)), 2, axis=1)
    # The object moves from view to view and the stripes stay, so a median keeps the stripes. How
    # much the medians of different arcs disagree tells how far each column can be trusted.
    arcs = np.array([np.median(arc, axis=0) for arc in np.array_split(bends, ARCS)])
    bend = np.median(arcs, axis=0)
    strengths = _strengths(arcs, bend)
    misfit = arcs - np.outer(strengths, bend)
    doubt = uniform_filter1d(np.median(misfit**2, axis=0), 3) * 4 / ARCS
    # Stripes are rougher than any object: a fourth difference has 70 times their variance.
    noise = robust_variance(np.diff(misfit[::2].mean(axis=0) - misfit[1::2].mean(axis=0), 2)) / 4
    variance = max(robust_variance(np.diff(bend, 2)) - 1.5 * noise, 0) / 70

    spikes = _spikes(bend, SPIKE_DEVIATIONS * np.sqrt(6 * variance + doubt) + LEAST_SPIKE)
    found[:, good] = spikes
    if variance:
        pattern = _pattern(bend - np.diff(spikes, 2), doubt, variance * BREADTH)
        middles = (np.arange(ARCS) + 0.5) * views / ARCS
        found[:, good] += np.outer(np.interp(np.arange(views), middles, strengths), pattern)
    return found


def _strengths(arcs: Host, bend: Host) -> Host:
    """(arc,): how much of the usual pattern each arc shows."""
    marked = np.abs(bend) > np.median(np.abs(bend))
    if not marked.any():
        return np.ones(len(arcs))
    return np.median(arcs[:, marked] / bend[marked], axis=1).clip(0, 2)


def _pattern(bend: Host, doubt: Host, variance: float) -> Host:
    """The stripes of that variance whose second difference is `bend`, give or take `doubt`."""
    # Smooth curvature is the object's, and a large bend is the edge of something on the axis.
    doubt = doubt + 10 * gaussian_filter1d(bend, 3) ** 2 + RING_DAMPING * variance
    trust = variance / doubt
    trust[
        binary_dilation(np.abs(bend) > EDGE_DEVIATIONS * np.sqrt(6 * variance + doubt), np.ones(5))
    ] = 0
    bands = np.zeros((3, len(bend) + 2))
    for k, products in enumerate(([1], [-2, -2], [1, 4, 1])):
        bands[k, 2 - k :] = np.convolve(trust, products)
    bands[2] += 1
    return solveh_banded(bands, np.convolve(trust * bend, [1, -2, 1]))


def _spikes(bend: Host, least: Host) -> Host:
    """Single columns that stand out: their second difference is (a, −2a, a)."""
    padded = np.pad(bend, 1)
    height = -bend / 2
    uneven = np.maximum(np.abs(padded[:-2] - height), np.abs(padded[2:] - height))
    alone = uneven < SPIKE_SYMMETRY * np.abs(height)
    return np.pad(np.where(alone & (np.abs(bend) > least), height, 0), 1)
