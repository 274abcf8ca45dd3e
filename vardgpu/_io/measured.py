"""A measured scan: calibrated once on a few rows, then prepared row by row."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import InputError
from .._geometry.base import Geometry
from .._geometry.scanners import Turning
from .._prepare import defects, noise, references
from .._prepare.centre import find_centre
from .._prepare.kinds import recognise
from .._prepare.layout import SCANNER_OPTIONS, Selection, build_scanner
from .._scan import check_span
from .._types import Host
from .frames import RawScan
from .options import LoadOptions
from .prepared import Block, Prepared

SAMPLE_ROWS = 6
ASSUMED_PHOTONS, MOST_PHOTONS = 1e5, 1e8  # in the open beam


@dataclass
class Calibration:
    """What holds for every row. It is found once, and handed to whoever prepares other rows."""

    kind: str = "raw"
    use_references: bool = True
    open_beam: float = 1.0  # the flat, where there is none
    dark_variance: float = 0.0
    gain: float = 1.0
    air: list[float] = field(default_factory=list)  # by view; 0 for a blank one
    center: float | None = None
    origins: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class MeasuredScan(Prepared):
    def __init__(self, raw: RawScan, options: LoadOptions) -> None:
        self._raw, self._options = raw, options
        shape = (len(raw.views), raw.views.rows, raw.views.columns)
        self.selection = Selection.of(shape, options.views, options.rows, options.bin)
        self._scanner = self._describe_scanner()
        self.geometry = self.selection.apply(self._scanner)
        self.frames = [raw.views.subset(self.selection.views), *raw.all_frames()[1:]]
        self._by_angle = np.argsort(self._scanner._headings()[self.selection.views], kind="stable")
        for frames in self.frames:
            frames.check()
        if options.angle_unit is None:
            check_span(self.geometry)

    def _describe_scanner(self) -> Geometry:
        raw, options = self._raw, self._options
        given = {name: value for name, value in options.given().items() if name in SCANNER_OPTIONS}
        if options.geometry is not None:
            found = options.geometry
            if (
                given
                or options.beam
                or options.angles is not None
                or not isinstance(found, Geometry)
            ):
                raise InputError(
                    "geometry must be a scanner, given without angles or other scanner options."
                )
            shape = (len(raw.views), raw.views.rows, raw.views.columns)
            if (len(found.vectors), found.rows or 1, found.columns) != shape:
                raise InputError(
                    f"geometry has shape {found.shape}, but the file's views are {shape}."
                )
            return found
        if raw.pixel_size:
            given.setdefault("pixel_size", raw.pixel_size)
        assert raw.angles is not None
        rows = None if raw.is_sinogram else raw.views.rows
        return build_scanner(raw.angles, rows, raw.views.columns, options.beam, given)

    def use(self, calibration: Calibration) -> None:
        self.calibration = found = calibration
        if found.center is not None:
            self.geometry = self.selection.apply(self._scanner._replace(center=found.center))
        known_size = self._raw.pixel_size or self._options.pixel_size is not None
        air = np.array(found.air)[np.array(found.air) > 0]
        self.estimates: dict[str, Any] = {
            "layout": self._raw.layout,
            "length_unit": "length" if self._options.geometry else "mm" if known_size else "pixel",
            "kind": found.kind,
            "flats": sum(len(frames) for _, frames in self._raw.flats) * found.use_references,
            "darks": sum(len(frames) for frames in self._raw.darks) * found.use_references,
            "gain": found.gain,
            "air": float(np.median(air)),
            "air_by_view": found.air,
            "center": getattr(self._scanner, "center", None)
            if found.center is None
            else found.center,
            "rings": self._options.rings,
            "origins": found.origins,
            "notes": [*self._raw.notes, *found.notes],
        }

    def calibrate(self) -> Calibration:
        self.calibration = found = Calibration(air=[1.0] * len(self.frames[0]))
        rows = self._sample_rows()
        readings = self.frames[0].read(rows)
        flats = [frames.read(rows) for _, frames in self._raw.flats]
        found.kind, found.use_references = recognise(
            readings, flats, self._options.kind, self.frames[0].name
        )
        found.origins["kind"] = "given" if self._options.kind else "recognised"
        if found.kind != "raw" and not self._options.kind:
            what = "logged" if found.kind == "log" else "normalised"
            found.notes.append(f"The data is taken to be already {what}. Give `kind` if it is not.")
        if found.use_references and self._raw.darks:
            found.dark_variance = references.frame_variance(self._raw.darks[0].read(rows))
        self._find_gain(rows, readings, flats)
        del readings, flats

        block = self._convert(rows, None, correct=False)
        if not block.flat.any():
            raise InputError(
                f"No ray of {self.frames[0].name} is usable: all are dead or saturated."
            )
        self._find_air(block)
        self._find_centre(block)
        return found

    def _sample_rows(self) -> Host:
        rows = self.selection.rows
        if self._scanner._planar:
            places = (np.arange(SAMPLE_ROWS) + 0.5) / SAMPLE_ROWS * len(rows)
            return np.unique(rows.start + places.astype(int))
        # Only near its middle is a cone a fan.
        middle = getattr(self._scanner, "center_row", (self._raw.views.rows - 1) / 2)
        count = min(max(self._raw.views.rows // 16, 1), SAMPLE_ROWS // 2)
        return np.unique(
            np.clip(np.arange(-count, count) + round(middle + 0.5), 0, self._raw.views.rows - 1)
        )

    def _find_gain(self, rows: Host, readings: Host, flats: list[Host]) -> None:
        found = self.calibration
        dark = self._dark(rows)
        signal = np.exp(-readings) if found.kind == "log" else readings - dark
        flats = [group - dark for group in flats] if found.use_references else []
        if flats:
            flat = np.nan_to_num(np.median(flats[0], axis=0)) * self._raw.flat_scale
        else:
            if found.kind == "raw":
                columns = np.nanmedian(np.where(np.isfinite(signal), signal, 0), axis=0)
                found.open_beam = max(float(np.quantile(columns, 0.9)), 1e-30)
                found.notes.append(
                    f"There are no flats: an even beam of {found.open_beam:.5g}, the level of the "
                    "brightest columns, is assumed. Give `flats` if that is not air."
                )
            flat = np.full(signal.shape[1:], found.open_beam)
        level = max(float(np.median(flat)), float(flat.max()) / 10)
        if level <= 0:
            raise InputError(
                f"No flat of {self.frames[0].name} is above its dark. Are the two swapped?"
            )
        gain, origin = self._options.gain, "given"
        with np.errstate(invalid="ignore"):
            if gain is None:
                gain, origin = noise.gain_from_flats(flats, found.dark_variance), "from the flats"
            if gain is None or (origin != "given" and level / gain > MOST_PHOTONS):
                gain, origin = noise.gain_from_views(signal[self._by_angle], flat), "from the views"
        if gain is None or (origin != "given" and level / gain > MOST_PHOTONS):
            gain, origin = level / ASSUMED_PHOTONS, "assumed"
            found.notes.append(
                f"The data shows no noise: {ASSUMED_PHOTONS:.0e} photons a ray are assumed."
            )
        found.gain, found.origins["gain"] = gain, origin

    def _find_air(self, block: Block) -> None:
        found, given = self.calibration, self._options.air
        totals = block.counts.sum(axis=(1, 2))
        lit = (totals > 0.002 * np.median(totals)) | (np.median(totals) < 100)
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
        if not given and abs(np.median(air) - 1) > 0.1:
            found.notes.append(
                f"Air transmits {np.median(air):.3g} of the flat, so the flat is scaled to match. "
                "If the detector's edges see the object or its holder, give air=1."
            )
        block.flat *= air[:, None, None]

    def _find_centre(self, block: Block) -> None:
        found, scanner = self.calibration, self._scanner
        found.origins["center"] = "given"
        if (
            self._options.center is not None
            or self._options.geometry
            or not isinstance(scanner, Turning)
        ):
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
                offsets * scanner._width / (scanner.source_distance + scanner.detector_distance)
            )
            return tangent if scanner._curved else np.arctan(tangent)

        answer = None
        if not (getattr(scanner, "pitch", 0) or getattr(scanner, "axis_tilt", 0)):
            angles = scanner.angles[self.selection.views]
            answer = find_centre(lines[lit], angles[lit], None if scanner._parallel else fan_angle)
        if answer is None:
            found.origins["center"] = "assumed"
            found.notes.append(
                "The centre could not be found: the detector's middle is assumed. Give `center`."
            )
        else:
            found.center, found.origins["center"] = round(answer[0], 2), f"from {answer[1]}"

    def _dark(self, rows: Host) -> Host:
        if not (self.calibration.use_references and self._raw.darks):
            return np.zeros((len(rows), self.frames[0].columns), np.float32)
        frames = np.concatenate([group.read(rows) for group in self._raw.darks])
        return references.robust_mean(
            frames, self.calibration.dark_variance + 0.25 * (frames.max() > 4)
        )

    def _flats(self, rows: Host, dark: Host) -> tuple[Host, list[float]]:
        """(group, row, column) in photons, zero where any shows a dead pixel; and their places."""
        found = self.calibration
        if not (found.use_references and self._raw.flats):
            return np.full((1, *dark.shape), found.open_beam / found.gain, np.float32), [0.0]
        means = []
        for _, frames in self._raw.flats:
            readings = frames.read(rows)
            readings[readings >= _full_scale(frames.dtype)] = np.nan
            readings = references.levelled(readings - dark)
            means.append(references.robust_mean(readings, found.dark_variance, found.gain))
        flats = np.array(means)
        alive = (flats > 2 * np.sqrt(found.dark_variance)).all(axis=0)
        scale = np.float32(self._raw.flat_scale / found.gain)
        return np.where(alive, flats * scale, 0), [place for place, _ in self._raw.flats]

    def block(self, rows: slice, views: Host | None = None) -> Block:
        block = self._convert(self.selection.file_rows(rows), views, correct=views is None)
        size = self.selection.row_bin
        merged = [
            sum(block.left_out[k : k + size], Counter())
            for k in range(0, len(block.left_out), size)
        ]
        return Block(self.selection.binned(block.counts), self.selection.binned(block.flat), merged)

    def _convert(self, rows: Host, views: Host | None, *, correct: bool) -> Block:
        found, chosen = self.calibration, slice(None) if views is None else views
        dark = self._dark(rows)
        flats, places = self._flats(rows, dark)
        weights = references.blend_weights(places, self.selection.views[chosen])
        weights *= np.array(found.air, np.float32)[chosen, None]
        readings = self.frames[0].subset(chosen).read(rows)
        block = Block(readings, np.empty_like(readings))
        order = self._by_angle if views is None else np.arange(len(views))
        for k in range(len(rows)):
            values, flat = readings[order, k], np.einsum("vg,gc->vc", weights[order], flats[:, k])
            with np.errstate(over="ignore", invalid="ignore"):
                counts = (
                    np.exp(-values) if found.kind == "log" else values - dark[k]
                ) / np.float32(found.gain)
            faults = {"with a dead pixel": np.broadcast_to(flats[0, k] == 0, flat.shape)}
            faults["not finite"] = ~(np.isfinite(counts) & np.isfinite(values)) | (counts > 1e30)
            faults["saturated"] = values >= _full_scale(self.frames[0].dtype)
            counts = np.where(faults["not finite"], 0, np.maximum(counts, 0))
            if views is None and found.origins["gain"] != "assumed":
                faults["with a dead pixel"] = faults["with a dead pixel"] | defects.stuck_columns(
                    values, counts
                )
            left_out: Counter[str] = Counter()
            absent = np.zeros(flat.shape, bool)
            for cause, rays in faults.items():
                left_out[cause] = int((rays & ~absent).sum())
                absent |= rays
            flat[absent] = 0
            if self._options.spots and views is None:
                spots = defects.bright_spots(counts, flat)
                left_out["with a bright spot"], flat[spots] = int(np.sum(spots)), 0
            counts[flat == 0] = 0
            if correct and self._options.rings:
                flat *= np.exp(-defects.stripes(counts, flat))
            block.counts[order, k], block.flat[order, k] = counts, flat
            block.left_out.append(+left_out)
        return block


def _full_scale(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else np.inf
