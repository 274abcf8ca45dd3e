"""Data Exchange files."""

from typing import Any

import h5py
import numpy as np

from .frames import DatasetFrames, Frames, RawScan, constant_frames
from .hdf5 import Files, number_of, text_of
from .layouts import energy_of, is_broad, length_of, read_list, reference_frames, set_angles
from .options import LoadOptions

INSTRUMENT = "/measurement/instrument"
DETECTOR = "/measurement/instrument/detector"
OBJECTIVE = "/measurement/instrument/detection_system/objective"
ACQUISITION = "/process/acquisition"


def read_exchange(files: Files, group: h5py.Group, options: LoadOptions) -> RawScan:
    data = files.get(group, "data")
    raw = RawScan(
        "Data Exchange", DatasetFrames(files, data, options.axes), is_sinogram=data.ndim == 2
    )
    if options.angles is None and options.angle_path is None:
        if (theta := files.get(group, "theta")) is not None:
            set_angles(raw, files, theta)
        else:
            _planned_angles(files, group, raw)
    if options.flats is None and options.flat_path is None:
        if flats := _references(files, group, "data_white", "flat", raw.views, options):
            raw.flats = _place_flats(files, group, flats, raw)
        if later := _references(files, group, "data_white_post", "flat", raw.views, options):
            raw.flats.append((len(raw.views) - 0.5, later))
    if options.darks is None and options.dark_path is None:
        darks = _references(files, group, "data_dark", "dark", raw.views, options)
        raw.darks = [darks] if darks else []
    raw.pixel_size, raw.detector_pixel = _pixel_sizes(files, group)
    raw.flat_scale = _exposure_ratio(files, group)
    raw.energy = energy_of(files.optional(group, f"{INSTRUMENT}/monochromator/energy"))
    raw.broad = is_broad(files, group, INSTRUMENT)
    raw.propagation_distance = length_of(
        files.optional(group, f"{INSTRUMENT}/detector_motor_stack/setup/z")
        or files.optional(group, f"{INSTRUMENT}/sample/detector_distance")
    )
    return raw


def _exposure_ratio(files: Files, group: h5py.Group) -> float:
    view_time = number_of(files.optional(group, f"{DETECTOR}/exposure_time"))
    for home in (DETECTOR, f"{ACQUISITION}/flat_fields"):
        differs = text_of(files.optional(group, f"{home}/different_flat_exposure")).lower()
        for name in ("exposure_time_flat", "flat_exposure_time"):
            flat_time = number_of(files.optional(group, f"{home}/{name}"))
            if differs in ("different", "true", "yes", "1") and view_time and flat_time:
                return view_time / flat_time
    return 1.0


def _references(
    files: Files, group: h5py.Group, name: str, kind: str, views: Frames, options: LoadOptions
) -> Frames | None:
    dataset = files.get(group, name)
    if dataset is None or not dataset.size:
        return None
    frames = reference_frames(files, dataset, views, options.axes)
    sample = np.unique(np.linspace(0, frames.rows - 1, 8).astype(int))
    if len(frames) == 1 and not frames.read(sample).any():  # a placeholder
        value = number_of(files.optional(group, f"{ACQUISITION}/{kind}_fields/{kind}_field_value"))
        return constant_frames(f"{kind}_field_value", value, views) if value else None
    return frames


def _place_flats(
    files: Files, group: h5py.Group, flats: Frames, raw: RawScan
) -> list[tuple[float, Frames]]:
    theta = files.optional(group, "theta_white")
    if theta is not None and raw.angles is not None and theta.size == len(flats):
        places = np.array(
            [np.abs(raw.angles - angle).argmin() for angle in read_list(files, theta)]
        )
        return [(float(place), flats.subset(places == place)) for place in np.unique(places)]
    mode = text_of(files.optional(group, f"{ACQUISITION}/flat_fields/flat_field_mode"))
    if mode.lower() == "both" and len(flats) % 2 == 0:
        half = len(flats) // 2
        return [
            (-0.5, flats.subset(slice(half))),
            (len(raw.views) - 0.5, flats.subset(slice(half, None))),
        ]
    return [(-0.5, flats)]


def _planned_angles(files: Files, group: h5py.Group, raw: RawScan) -> None:
    start, step, count = (
        number_of(files.optional(group, f"{ACQUISITION}/rotation/{name}"))
        for name in ("rotation_start", "rotation_step", "num_angles")
    )
    if start is None or not step:
        return
    if count is not None and count != len(raw.views):
        raw.notes.append(
            f"num_angles is {count:.0f} but there are {len(raw.views)} views, so it is ignored."
        )
        return
    raw.angles, raw.angle_unit = start + step * np.arange(len(raw.views)), "degrees"
    raw.notes.append(
        f"There is no theta: the planned angles are assumed, from {start:g}° in steps of {step:g}°."
    )


def _pixel_sizes(files: Files, group: h5py.Group) -> tuple[Any, Any]:
    """At the sample and at the detector, which for a camera is its scintillator; or None."""

    def length(path: str, unit: str | None = "m") -> float | None:
        return length_of(files.optional(group, path), unit)

    sample: Any = length(f"{OBJECTIVE}/resolution", None)
    if width := length(f"{DETECTOR}/actual_pixel_size_x"):
        sample = length(f"{DETECTOR}/actual_pixel_size_y") or width, width
    width = length(f"{DETECTOR}/pixel_size_x") or length(f"{DETECTOR}/pixel_size", None)
    if not width:
        return sample, None
    optics = number_of(files.optional(group, f"{OBJECTIVE}/magnification")) or 1.0
    return sample, ((length(f"{DETECTOR}/pixel_size_y") or width) / optics, width / optics)
