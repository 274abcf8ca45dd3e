"""Beam hardening, which is corrected only as far as the views or the file show a spectrum.

Cupping alone shows none: an object can truly be denser at its skin.
"""

import math
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from .._geometry.base import in_plane, optics_of
from .._geometry.coverage import (
    axis_offsets,
    climb,
    is_full_turn,
    level_row,
    rows_about,
    views_by_angle,
)
from .._geometry.grid import Grid, lattice_of
from .._geometry.optics import Optics
from .._operators.coarse import binned
from .._operators.fbp import filtered_back_projection
from .._operators.sources import ArraySource, Source
from .._types import Host
from .base import Term, Unsolved
from .consistency import Sinogram, agreeing_curve, straightened
from .cupping import flattest
from .judge import support
from .stripes import FEWEST_COLUMNS, without_stripes

ROWS, MOST_VIEWS, MOST_COLUMNS = 4, 256, 256  # that the evidence is taken from
NEARLY_LEVEL = 0.02  # the sine of those rows' rise
THINNEST = 0.1  # objects with no longer line integral than this cannot harden a beam measurably
SPOT = 0.3  # a line integral this far below its neighbours in the view and in the turn is a spot
CLEAR = (
    0.1  # of that line integral: less at the detector's edge is air, and more in a view a shadow
)
# The evidence counts as that of no more views than this, so that a part of a scan is judged alike.
# From fewer, its standard error is itself unsure, and is widened.
COUNTED_VIEWS = 40
LEAST_ERROR = 0.025  # in b times the longest line integral, however many views there are
CUPPING_SIDE = 96  # voxels
PLAIN = (
    0.04  # an object whose flattest curve is twice as unsure as this has texture, and shows none
)


class Hardening(Term):
    name, rank = "hardening", 5
    metavar, help = "B", "Of the beam; 0 is off [auto]."

    @classmethod
    def from_file(cls, source: Source, given: Any, value: Any) -> Any:
        return 0.0 if value == "auto" and source.estimates.get("spectrum") == "single" else None

    @classmethod
    def survey(cls, scan: Unsolved) -> tuple[float, dict[str, Any]]:
        said = scan.estimates
        broad = said.get("spectrum") == "broad"
        slices = _slices(scan)
        if not slices:
            return 0.0, {"hardening_unknown": True} if broad else {}
        peak = max(float(np.quantile(sinogram.lines, 0.995)) for sinogram, _ in slices)
        curves, errors = peak * np.array([agreeing_curve(s, peak) for s, _ in slices]).T
        weights = errors**-2.0 + 1e-12
        # Rows share their other misfit, so several are no surer than one.
        agreeing, error = np.average(curves, weights=weights), weights.mean() ** -0.5
        views = len(slices[0][0].angles) / COUNTED_VIEWS
        doubt = math.hypot(error * math.sqrt(max(views, 1 / views)), LEAST_ERROR)
        shown = float(support(agreeing, doubt))
        if said.get("kind") == "raw" and not said.get("darks") and not broad:
            shown = 0.0  # a dark level that is left in bends the line integrals alike

        sinogram, source = max(slices, key=lambda pair: pair[0].lines.sum())
        flat, flat_error = _flattest(scan, source, peak)
        plain = float(np.clip(2 - flat_error / PLAIN, 0, 1))
        cupped = plain * float(support(flat, math.hypot(flat_error, LEAST_ERROR)))
        # The views show that there is a curve, and bound it. A plain object's cupping sizes it.
        curve = agreeing + plain * (min(flat, agreeing + doubt) - agreeing)
        kept = float(f"{curve * max(shown, broad * cupped) / peak:.3g}")

        def rise(curve: float) -> float:
            return float(straightened(sinogram.lines, curve).sum() / sinogram.lines.sum())

        if kept:
            error = math.hypot(min(doubt, max(flat_error, LEAST_ERROR)), curve - kept * peak)
            level = rise(kept + error / peak) / rise(kept) - 1
            return kept, {"hardening_factor": rise(kept), "hardening_doubt": level}
        if cupped and not support(flat - agreeing, doubt):
            level = (rise(cupped * flat / peak) - 1) / 2
            return 0.0, {"cupping": round(flat / (3 + flat), 2), "hardening_doubt": level}
        return 0.0, {"hardening_unknown": True} if broad and doubt > 4 * LEAST_ERROR else {}

    @classmethod
    def notes(cls, estimates: dict[str, Any]) -> list[str]:
        if estimates.get("hardening_unknown"):
            return [
                "The beam has a spectrum, but this scan cannot show its hardening, which is left."
            ]
        if not (curve := estimates.get("hardening")):
            return []
        factor = estimates.get("hardening_factor")
        rise = f", which raises the values by a factor of {factor:.2f}" if factor else ""
        return [
            f"Beam hardening is corrected (b = {curve:.3g}){rise}. They are for the beam in air."
        ]

    @classmethod
    def warnings(cls, estimates: dict[str, Any]) -> list[str]:
        if not (cupping := estimates.get("cupping")):
            return []
        return [
            f"The object is about {cupping:.0%} less dense inside than at its rim. That may be "
            "beam hardening, but the views cannot tell it from a denser skin, so the values are "
            "left as measured. If the beam has a spectrum, load the scan with spectrum='broad' or "
            "give `hardening`; if not, give hardening=0."
        ]


TERM = Hardening


def _slices(scan: Unsolved) -> list[tuple[Sinogram, ArraySource]]:
    """A few level rows in which the object is thick enough and all in view."""
    backend, optics, found = scan.backend, optics_of(scan.source.geometry), []
    views = views_by_angle(optics)[:: -(-optics.views // MOST_VIEWS)]
    for row in _level_rows(optics):
        one = without_stripes(backend, scan.source.slab(slice(row, row + 1)))[0]
        small = binned(backend, one, -(-optics.columns // MOST_COLUMNS), 1, views)
        counts, flat = (backend.download(a).astype(float) for a in (small.counts, small.flat))
        source = ArraySource(
            np.maximum(counts - scan.scatter * flat, 0), flat, in_plane(small.geometry)
        )
        if sinogram := _sinogram(source):
            found.append((sinogram, source))
    return found


def _level_rows(optics: Optics) -> list[int]:
    if optics.columns < FEWEST_COLUMNS:
        return []
    if optics.planar:
        return np.unique(((np.arange(ROWS) + 0.5) / ROWS * optics.rows).astype(int)).tolist()
    row, rise = level_row(optics)
    level = rise < NEARLY_LEVEL and not climb(optics).any()
    return list(range(optics.rows)[rows_about(optics, row, ROWS // 2)]) if level else []


def _sinogram(source: ArraySource) -> Sinogram | None:
    optics, counts, flat = optics_of(source.geometry), source.counts[:, 0], source.flat[:, 0]
    flat = flat * (counts.max(axis=0) > 0.5)  # a column that never counts is dead
    columns, measured = np.arange(optics.columns), np.log((flat + 0.5) / (counts + 0.5))
    each, lit = axis_offsets(optics, columns), np.flatnonzero(np.sum(flat > 0, axis=1) > 1)
    order = np.argsort(each[0])
    places = each.mean(axis=0)[order]
    heading = np.angle(optics.lines(columns, 0 * columns)[1][..., :2] @ [1, 1j])[:, order]
    on_axis = np.array([np.interp(0, places, np.unwrap(view)) for view in heading])
    fan = (np.angle(np.exp(1j * (heading[0] - on_axis[0])))) * (not optics.parallel)

    # In order from the widest gap on, with no angle twice.
    turn = on_axis[lit] % (2 * np.pi)
    kept = lit[
        np.unique(np.round(turn * len(lit) / np.pi * 2) % (4 * len(lit)), return_index=True)[1]
    ]
    if len(kept) < 8:
        return None
    angles = on_axis[kept] % (2 * np.pi)
    kept = np.roll(kept, -1 - np.argmax(np.diff(angles, append=angles[0]) % (2 * np.pi)))
    lines = np.array(
        [
            np.interp(places, each[v, seen := order[flat[v, order] > 0]], measured[v, seen])
            for v in kept
        ]
    )
    peak, masses = np.median(np.quantile(lines, 0.99, axis=1)), lines.mean(axis=1)
    usual = median_filter(masses, 7, mode="mirror")
    sound = np.abs(masses - usual) <= CLEAR * np.abs(usual)
    lines, kept = lines[sound], kept[sound]
    around = np.minimum(*(median_filter(lines, k, mode="mirror") for k in ((1, 3), (3, 1))))
    lines = np.where(lines < around - SPOT, around, lines)
    rims = np.maximum(np.median(lines[:, :3], axis=1), np.median(lines[:, -3:], axis=1))
    if peak < THINNEST or len(kept) < 8 or np.median(rims) > CLEAR * peak:
        return None
    angles = on_axis[kept[0]] + (on_axis[kept] - on_axis[kept[0]]) % (2 * np.pi)
    variance = 1 / (np.median(flat.max(axis=1)) * np.exp(-lines) + 1)
    return Sinogram(lines.clip(None, 3 * peak), variance, angles, places, fan, is_full_turn(angles))


def _flattest(scan: Unsolved, source: ArraySource, peak: float) -> tuple[float, float]:
    """The curve that makes the object flattest, times `peak`, and its standard error."""
    if scan.plan.misses_angles:
        return 0.0, np.inf
    field = source.geometry.default_grid()
    grid = Grid(
        (1, CUPPING_SIDE, CUPPING_SIDE),
        field.shape[-1] * lattice_of(field).sides[-1] / CUPPING_SIDE,
    )
    lines = np.log((source.flat + 0.5) / (source.counts + 0.5)).clip(None, 1.5 * peak)

    def image(curve: float) -> Host:
        flat = 1e12 * (source.flat > 0)
        straight = ArraySource(
            flat * np.exp(-straightened(lines, curve / peak)), flat, source.geometry
        )
        volume = filtered_back_projection(scan.backend, straight, grid, "hann", truncated=False)
        return scan.backend.download(volume)[..., 0].astype(float)

    return flattest(image)
