"""The curve of hardening under which a slice's views agree with each other.

The k-th moment of any object's shadow is a trigonometric polynomial of degree k in the angle
(Helgason and Ludwig). So each view's moments can be predicted from the other views, with no prior
and no solver, and no object can spoil that prediction. Hardening does, unless the object is round.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter

from .._model.noise import MEDIAN_SQUARE
from .._types import Host

MOST_ORDERS = 20
# A pixel that an edge crosses lets more through than its mean line integral says, at one energy
# too: by up to about this much of the squared step to the next pixel, with a scintillator's blur.
PARTIAL_VOLUME = 0.3
STRONGEST = 2.4  # b times the longest measured line integral


@dataclass(frozen=True)
class Sinogram:
    """A slice that is all in view, with its views in order of angle.

    Attributes:
        lines, variance: (view, column), as measured.
        angles: (view,), of the ray through the axis.
        places, fan: (column,), the distance of each ray from the axis, and its angle to that ray.
        whole_turn: the first view follows the last.
    """

    lines: Host
    variance: Host
    angles: Host
    places: Host
    fan: Host
    whole_turn: bool


def straightened(lines: Host, curve: float) -> Host:
    return np.expm1(curve * lines) / curve if curve else lines


def agreeing_curve(scan: Sinogram, peak: float) -> tuple[float, float]:
    """b, and its standard error. `peak` is about the longest line integral."""
    lines, angles = _parallel(scan)
    orders = min(MOST_ORDERS, len(angles) // 4, lines.shape[1] // 4)
    if orders < 2:
        return 0.0, np.inf
    tests = _polynomials(scan.places, scan.variance.mean(axis=0), orders)
    bases = [_harmonics(angles, order) for order in range(orders)]

    def unpredicted(values: Host) -> Host:
        """(order, view)."""
        moments = zip(tests @ values.T, bases, strict=True)
        return np.array([moment - basis @ (basis.T @ moment) for moment, basis in moments])

    def disagreement(values: Host) -> Host:
        """(order, frequency along the turn)."""
        return scipy.fft.dct(unpredicted(values), norm="ortho")

    def level(curve: float) -> Host:
        """Straightened, and scaled so that a typical ray's misfit stays as large as it was."""
        return straightened(lines, curve) * np.exp(-curve * typical)

    typical = np.sum(lines**2) / np.sum(np.abs(lines))
    spread = tests * scan.variance.mean(axis=0)
    shapes = np.linalg.solve(spread @ tests.T, spread)  # (order, column), each with one moment
    # The mean of the two neighbouring views, so that a view's own faults do not test it.
    beside = np.cos(np.pi * np.arange(len(angles)) / len(angles))
    curve, step = 0.0, 0.02 / peak
    for _ in range(6):
        straight = level(curve)
        left = disagreement(straight)
        slope = (disagreement(level(curve + step)) - left) / step
        # Other misfit, such as a drift, is measured at the frequencies and orders beside each.
        floor = np.median(left**2, axis=1, keepdims=True) / MEDIAN_SQUARE + 1e-30
        doubt = np.maximum(uniform_filter(left**2, (3, 7)), floor)
        # What a curve would do is worked out on views that agree, so that it holds no other misfit.
        agreed = straight - unpredicted(straight).T @ shapes
        signature = beside * disagreement(agreed**2)
        edges = PARTIAL_VOLUME * disagreement(np.diff(agreed, append=agreed[:, -1:]) ** 2)
        own = signature - edges * np.sum(signature * edges / doubt) / (1 + np.sum(edges**2 / doubt))
        response = np.sum(own * slope / doubt)
        if not response > 0:
            return 0.0, np.inf
        curve = float(np.clip(curve - np.sum(own * left / doubt) / response, 0, STRONGEST / peak))
    return curve, float(np.sqrt(np.sum(own * signature / doubt)) / response)


def _parallel(scan: Sinogram) -> tuple[Host, Host]:
    """The lines as parallel views, and the angles of those."""
    if not scan.fan.any():
        return scan.lines, scan.angles
    known, lines, angles = scan.angles, scan.lines, scan.angles
    if scan.whole_turn:
        known, lines = np.r_[known, known[0] + 2 * np.pi], np.r_[lines, lines[:1]]
    else:
        angles = angles[
            (angles - scan.fan.max() >= known[0]) & (angles - scan.fan.min() <= known[-1])
        ]
    spline = CubicSpline(known, lines, bc_type="periodic" if scan.whole_turn else "natural")
    wanted = (angles[:, None] - scan.fan - known[0]) % (2 * np.pi) + known[0]
    piece = np.searchsorted(known, wanted, "right").clip(1, len(known) - 1) - 1
    parts = spline.c[:, piece, np.arange(len(scan.fan))]
    return np.polyval(parts, wanted - known[piece]), angles


def _polynomials(places: Host, variance: Host, orders: int) -> Host:
    """(order, column): weights that give moments whose noise is about independent."""
    widths, reach = np.abs(np.gradient(places)), np.abs(places).max()
    both = np.polynomial.legendre.legvander(np.r_[places, -places] / reach, orders - 1)
    scale = np.tile(widths * np.sqrt(variance), 2)[:, None]
    return (np.linalg.qr(both * scale)[0] / scale)[: len(places)].T * widths


def _harmonics(angles: Host, order: int) -> Host:
    """(view, harmonic), orthonormal. A constant is among them, since stripes add one."""
    turns = np.outer(angles, np.arange(order, 0, -2))
    return np.linalg.qr(np.c_[np.ones(len(angles)), np.cos(turns), np.sin(turns)])[0]
