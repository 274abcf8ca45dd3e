"""Finds what the data shows of the geometry: the turn, its sense, shifts, the centre, the lean."""

import numpy as np

from .._geometry.base import optics_of
from .._geometry.scanners import ConeBeam, ParallelBeam, Turning, pixel_sides
from .._types import Host
from . import turn
from .centre import FanAngle, find_centre, has_structure
from .layout import FEWEST_LEANING_ROWS
from .measured import MeasuredScan
from .prepared import Block
from .shifts import find_shifts, shifted

AGREEING = 0.25  # columns within which the data bears out a header's centre
# A lean must move the axis by this many columns at the last row, and by this many standard errors.
LEAST_LEAN, LEAN_DEVIATIONS = 0.25, 6.0


def sinogram_of(block: Block, rows: slice = slice(None)) -> Host:
    """(view, column): attenuation averaged over rows, and interpolated where rays are absent."""
    flat, counts = block.flat[:, rows], block.counts[:, rows]
    lines = np.sum(np.log((flat + 0.5) / (counts + 0.5)), axis=1, where=flat > 0)
    present, columns = (flat > 0).sum(axis=1), np.arange(flat.shape[2])
    lines /= np.maximum(present, 1)
    for view in np.flatnonzero(present.any(axis=1) & ~present.all(axis=1)):
        seen = present[view] > 0
        lines[view] = np.interp(columns, columns[seen], lines[view, seen])
    return lines


def is_circle(scan: MeasuredScan) -> bool:
    """Whether the scanner is one of ours, on a plain circular path."""
    scanner = scan.scanner
    plain = not (getattr(scanner, "pitch", 0) or getattr(scanner, "axis_tilt", 0))
    return plain and isinstance(scanner, Turning) and scan.options.geometry is None


def may_lean(scan: MeasuredScan) -> bool:
    scanner = scan.scanner
    panel = isinstance(scanner, ParallelBeam | ConeBeam) and scan.options.detector_tilt is None
    panel = panel and not any(getattr(scanner, "detector_tilt", ()))
    return is_circle(scan) and panel and len(scan.selection.rows) >= FEWEST_LEANING_ROWS


def find_pose(scan: MeasuredScan, block: Block, spread: tuple[Host, Block] | None) -> None:
    """`block` holds the sample rows, and `spread` some from top to bottom, with their numbers."""
    found, scanner, options = scan.calibration, scan.scanner, scan.options
    found.origins["center"], found.lean = "given", options.lean or 0.0
    if options.geometry is not None or not isinstance(scanner, Turning):
        return
    lines, fan_angle = sinogram_of(block), _fan_angle(scanner)
    if scan.raw.shifts is not None and options.align is not False:
        lines = shifted(lines, scan.raw.shifts[scan.selection.views, 1])
    shows = is_circle(scan) and has_structure(lines)
    if shows and scan.raw.spread and len(lines) == len(scan.raw.views):
        _find_extent(scan, lines, fan_angle)
    if scan.raw.angles_assumed and "angles" not in found.origins:
        found.notes.append(
            "No angles found: 0° to 180° is assumed, evenly, without the end. Give `angles` if not."
        )
    lit = np.array(found.air) > 0
    angles = np.array(found.angles or scanner.angles)[scan.selection.views]
    found.reversed = bool(options.reverse)
    if shows and fan_angle and options.reverse is None:
        _find_sense(scan, lines[lit], angles[lit], fan_angle)
    angles = -angles if found.reversed else angles
    shifts = np.zeros(len(lines))
    if shows and options.align is not False:
        shifts[lit] = _find_shifts(scan, lines[lit], angles[lit], lit)
        lines = shifted(lines, shifts) if shifts.any() else lines
    if options.center is None:
        _settle_centre(scan, find_centre(lines[lit], angles[lit], fan_angle) if shows else None)
    if shows and spread and options.lean is None:
        rows, near = spread[0], scanner.center if found.center is None else found.center
        sinograms = (sinogram_of(spread[1], slice(k, k + 1))[lit] for k in range(len(rows)))
        centres = [
            find_centre(
                shifted(s, shifts[lit]) if shifts.any() else s, angles[lit], fan_angle, near
            )
            for s in sinograms
        ]
        _settle_lean(scan, np.array([(r, c[0]) for r, c in zip(rows, centres, strict=True) if c]))


def _fan_angle(scanner: Turning) -> FanAngle | None:
    if optics_of(scanner).parallel:
        return None
    step = pixel_sides(scanner)[1] / (scanner.source_distance + scanner.detector_distance)
    return lambda at: at * step if optics_of(scanner).curved else np.arctan(at * step)


def _find_extent(scan: MeasuredScan, lines: Host, fan_angle: FanAngle | None) -> None:
    """For angles that were only spread over the views: which views, and over how much."""
    found, air = scan.calibration, np.array(scan.calibration.air)
    assert scan.raw.spread
    first, last, inclusive = scan.raw.spread
    for view in np.flatnonzero(air == 0):  # a view that is left out stands for its neighbour
        lines[view] = lines[int(view - 1 if view else np.argmax(air > 0))]
    kept = turn.without_strays(lines)
    if len(kept) < len(lines):
        air[: kept.start] = air[kept.stop :] = 0
        found.air = air.tolist()
        found.notes.append(
            f"{len(lines) - len(kept)} frames at the ends repeat earlier angles, as alignment "
            "frames do. They are left out; give a list of `angles` to keep them."
        )
    if scan.raw.angles_assumed:
        repeats = turn.whole_turn(lines[kept.start : kept.stop], fan_angle)
        if repeats is not None:
            last, inclusive, found.origins["angles"] = 360.0, repeats, "from opposite views"
            found.notes.append(
                "No angles found, but opposite views show a whole turn: 0° to 360° is used, "
                f"with{'' if repeats else 'out'} the end. Give `angles` if not."
            )
    if len(kept) < len(lines) or "angles" in found.origins:
        spread = np.deg2rad(np.linspace(first, last, len(kept), endpoint=inclusive))
        found.angles = np.pad(spread, (kept.start, len(lines) - kept.stop), "edge").tolist()


def _find_sense(scan: MeasuredScan, lines: Host, angles: Host, fan_angle: FanAngle) -> None:
    found, answer = scan.calibration, turn.is_reversed(lines, angles, fan_angle)
    told = "the header's" if "beam" in scan.raw.scanner else "as the angles say"
    verdicts = {None: "which the data cannot check", False: "which the data bears out"}
    found.reversed = bool(answer)
    found.origins["sense"] = (
        "reversed, from opposite rays" if answer else f"{told}, {verdicts[answer]}"
    )
    if answer:
        found.notes.append(
            "Opposite rays show that the stage turned in the other direction, so the angles are "
            "negated. Give reverse=False to keep them."
        )


def _find_shifts(scan: MeasuredScan, lines: Host, angles: Host, lit: Host) -> Host | float:
    shifts = find_shifts(lines, angles, parallel=optics_of(scan.scanner).parallel)
    if shifts is None:
        return 0.0
    by_view = np.zeros(len(lit))
    by_view[lit] = shifts
    scan.calibration.shifts = by_view.round(3).tolist()
    scan.calibration.notes.append(
        f"The views are shifted sideways against each other, by {shifts.std():.2g} columns RMS. "
        "The geometry follows them; give align=False to leave them."
    )
    return shifts


def _settle_centre(scan: MeasuredScan, answer: tuple[float, str] | None) -> None:
    found, told = scan.calibration, scan.raw.scanner.get("center")
    if told is not None and (answer is None or abs(answer[0] - told) < AGREEING):
        verdict = "bears out" if answer else "cannot check"
        found.origins["center"] = f"the header's, which the data {verdict}"
    elif answer is None:
        found.origins["center"] = "assumed"
        found.notes.append(
            "The centre could not be found: the detector's middle is assumed. Give `center`."
        )
    else:
        found.center = round(answer[0], 2)
        header = "" if told is None else f"; the header has {told:.2f}"
        found.origins["center"] = f"from {answer[1]}{header}"


def _settle_lean(scan: MeasuredScan, points: Host) -> None:
    """`points` lists (row, centre). The one that fits worst may be a row that is nearly empty."""
    if len(points) < 4:
        return
    found, rows, scanner = scan.calibration, scan.selection.rows, scan.scanner
    assert isinstance(scanner, Turning)
    subsets = [np.delete(points, k, 0) for k in range(len(points))] if len(points) > 4 else []
    fits = [np.polyfit(some[:, 0], some[:, 1], 1, cov=True) for some in [points, *subsets]]
    errors = [np.sqrt(cov[0, 0]) * (1 if k == 0 else 3) for k, (_, cov) in enumerate(fits)]
    line, error = fits[int(np.argmin(errors))][0], min(errors)
    if abs(line[0]) < max(LEAN_DEVIATIONS * error, 2 * LEAST_LEAN / len(rows)):
        return
    height, width = pixel_sides(scanner)
    found.lean = float(np.arctan(line[0] * width / height))
    if isinstance(scanner, ParallelBeam) and found.center is not None:
        found.center = round(float(np.polyval(line, (rows[0] + rows[-1]) / 2)), 2)
    found.notes.append(
        f"The axis leans by {np.rad2deg(found.lean):.3g}° in the detector's plane. The geometry "
        "follows it; give lean=0 to leave it."
    )
