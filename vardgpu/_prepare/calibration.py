"""Finds what holds for a whole measured scan, from a few rows: its kind, gain, air and centre."""

import numpy as np

from .._errors import InputError
from .._geometry.base import optics_of
from .._geometry.scanners import Turning, pixel_sides
from .._types import Host
from . import noise, references
from .centre import find_centre
from .kinds import recognise
from .measured import Calibration, MeasuredScan
from .prepared import Block

SAMPLE_ROWS = 6  # what holds for the whole scan is measured on this many of its rows
# Photons in the open beam. No detector counts more than the second, so an estimate above it means
# that the data has no noise to measure, and then the first is assumed.
ASSUMED_PHOTONS, MOST_PHOTONS = 1e5, 1e8
AIR_QUANTILE = 0.9  # with no flats, the columns that are this bright among all are taken for air
BLANK_VIEW = 0.002  # a view with less than this share of the usual counts had no beam
FEWEST_TO_JUDGE = 100  # counts in a usual view. With fewer, an empty view may be chance
NOTABLE_AIR = 0.1  # air that differs from the flat by more than this is worth a warning


def measure(scan: MeasuredScan) -> Calibration:
    """Each step converts the sample rows under what the steps before it found."""
    scan.calibration = found = Calibration(air=[1.0] * len(scan.frames[0]))
    rows = _sample_rows(scan)
    readings = scan.frames[0].read(rows)
    flats = [frames.read(rows) for _, frames in scan.raw.flats]
    found.kind, found.use_references = recognise(
        readings, flats, scan.options.kind, scan.frames[0].name
    )
    found.origins["kind"] = "given" if scan.options.kind else "recognised"
    if found.kind != "raw" and not scan.options.kind:
        what = "logged" if found.kind == "log" else "normalised"
        found.notes.append(f"The data is taken to be already {what}. Give `kind` if it is not.")
    if found.use_references and scan.raw.darks:
        found.dark_variance = references.frame_variance(scan.raw.darks[0].read(rows))
    _find_gain(scan, rows, readings, flats)
    del readings, flats

    block = scan.convert(rows, None, correct=False)
    if not block.flat.any():
        raise InputError(f"No ray of {scan.frames[0].name} is usable: all are dead or saturated.")
    _find_air(scan, block)
    _find_centre(scan, block)
    return found


def _sample_rows(scan: MeasuredScan) -> Host:
    rows = scan.selection.rows
    if optics_of(scan.scanner).planar:
        places = (np.arange(SAMPLE_ROWS) + 0.5) / SAMPLE_ROWS * len(rows)
        return np.unique(rows.start + places.astype(int))
    # The centre is found as for a fan, and only the rows near a cone's middle are like one.
    middle = getattr(scan.scanner, "center_row", (scan.raw.views.rows - 1) / 2)
    count = min(max(scan.raw.views.rows // 16, 1), SAMPLE_ROWS // 2)
    return np.unique(
        np.clip(np.arange(-count, count) + round(middle + 0.5), 0, scan.raw.views.rows - 1)
    )


def _find_gain(scan: MeasuredScan, rows: Host, readings: Host, flats: list[Host]) -> None:
    found = scan.calibration
    dark = scan.dark(rows)
    signal = np.exp(-readings) if found.kind == "log" else readings - dark
    flats = [group - dark for group in flats] if found.use_references else []
    if flats:
        flat = np.nan_to_num(np.median(flats[0], axis=0)) * scan.raw.flat_scale
    else:
        if found.kind == "raw":
            columns = np.nanmedian(np.where(np.isfinite(signal), signal, 0), axis=0)
            found.open_beam = max(float(np.quantile(columns, AIR_QUANTILE)), 1e-30)
            found.notes.append(
                f"There are no flats: an even beam of {found.open_beam:.5g}, the level of the "
                "brightest columns, is assumed. Give `flats` if that is not air."
            )
        flat = np.full(signal.shape[1:], found.open_beam)
    level = max(float(np.median(flat)), float(flat.max()) / 10)
    if level <= 0:
        raise InputError(
            f"No flat of {scan.frames[0].name} is above its dark. Are the two swapped?"
        )
    gain, origin = scan.options.gain, "given"
    with np.errstate(invalid="ignore"):
        if gain is None:
            gain, origin = noise.gain_from_flats(flats, found.dark_variance), "from the flats"
        if gain is None or (origin != "given" and level / gain > MOST_PHOTONS):
            gain, origin = noise.gain_from_views(signal[scan.by_angle], flat), "from the views"
    if gain is None or (origin != "given" and level / gain > MOST_PHOTONS):
        gain, origin = level / ASSUMED_PHOTONS, "assumed"
        found.notes.append(
            f"The data shows no noise: {ASSUMED_PHOTONS:.0e} photons a ray are assumed."
        )
    found.gain, found.origins["gain"] = gain, origin


def _find_air(scan: MeasuredScan, block: Block) -> None:
    found, given = scan.calibration, scan.options.air
    totals = block.counts.sum(axis=(1, 2))
    lit = (totals > BLANK_VIEW * np.median(totals)) | (np.median(totals) < FEWEST_TO_JUDGE)
    if not lit.all():
        found.notes.append(
            f"{(~lit).sum()} blank views are left out, the first being {lit.argmin()}."
        )
    levels = None if given else references.air_levels(block.counts[lit], block.flat[lit])
    air = np.zeros(len(lit))
    air[lit] = given or (1.0 if levels is None else levels)
    found.air = air.tolist()
    found.origins["air"] = (
        "given" if given else "none in view" if levels is None else "from the edges"
    )
    if not given and abs(np.median(air) - 1) > NOTABLE_AIR:
        found.notes.append(
            f"Air transmits {np.median(air):.3g} of the flat, so the flat is scaled to match. "
            "If the detector's edges see the object or its holder, give air=1."
        )
    block.flat *= air[:, None, None]


def _find_centre(scan: MeasuredScan, block: Block) -> None:
    found, scanner = scan.calibration, scan.scanner
    found.origins["center"] = "given"
    if scan.options.center is not None or scan.options.geometry or not isinstance(scanner, Turning):
        return
    lit = np.array(found.air) > 0
    valid = block.flat > 0
    lines = np.sum(np.log((block.flat + 0.5) / (block.counts + 0.5)), axis=1, where=valid)
    present = valid.sum(axis=1)
    columns = np.arange(scanner.columns)
    lines = np.array(
        [
            np.interp(columns, columns[n > 0], line[n > 0] / n[n > 0]) if n.any() else line
            for line, n in zip(lines, present, strict=True)
        ]
    )

    def fan_angle(offsets: Host) -> Host:
        tangent = (
            offsets
            * pixel_sides(scanner)[1]
            / (scanner.source_distance + scanner.detector_distance)
        )
        return tangent if optics_of(scanner).curved else np.arctan(tangent)

    answer = None
    if not (getattr(scanner, "pitch", 0) or getattr(scanner, "axis_tilt", 0)):
        angles = scanner.angles[scan.selection.views]
        answer = find_centre(
            lines[lit], angles[lit], None if optics_of(scanner).parallel else fan_angle
        )
    if answer is None:
        found.origins["center"] = "assumed"
        found.notes.append(
            "The centre could not be found: the detector's middle is assumed. Give `center`."
        )
    else:
        found.center, found.origins["center"] = round(answer[0], 2), f"from {answer[1]}"
