"""The University of Helsinki's scans: a .mat of logged data, or a text file beside TIFF frames."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from .._errors import InputError
from .frames import ArrayFrames, Format, RawScan
from .hdf5 import Files
from .headers import Header, mentions, scan_of, set_cone
from .options import LoadOptions


def _struct_in(path: Path) -> str | None:
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                names = list(file)
        else:
            names = [name for name, _, _ in scipy.io.whosmat(path)]
    except (OSError, ValueError, TypeError, IndexError, scipy.io.matlab.MatReadError):
        return None
    return next((name for name in names if name.startswith("CtData")), None)


def _read_mat(files: Files, path: Path) -> RawScan:
    struct: Any
    try:
        if h5py.is_hdf5(path):  # MATLAB 7.3, whose axes are reversed
            struct = files.open(path)[_struct_in(path)]
            sinogram = struct["sinogram"][()].T
        else:
            struct = scipy.io.loadmat(path, simplify_cells=True)[_struct_in(path)]
            sinogram = struct["sinogram"]
        given = struct["parameters"]
        # Where there are both, pixelSize is that before binning.
        pitch = "pixelSizePost" if "pixelSizePost" in given else "pixelSize"
        keys = "distanceSourceOrigin", "distanceSourceDetector", pitch, "angles"
        *lengths, angles = (np.ravel(given[key]).astype(float) for key in keys)
    except (KeyError, OSError, ValueError) as error:
        raise InputError(f"{path} is not a whole Helsinki scan: {error!r}") from None
    source, detector, pixel = (float(length[0]) for length in lengths)
    flat = sinogram.ndim == 2
    views = ArrayFrames(str(path), sinogram[:, None] if flat else sinogram.transpose(1, 2, 0))
    raw = RawScan("Helsinki", views, angles=angles, angle_unit="degrees", kind="log", broad=True)
    # Only the newer files were centred when they were made.
    centre = (views.columns - 1) / 2 if pitch == "pixelSizePost" else None
    set_cone(raw, path, (source, detector), (pixel, pixel), None, center=centre)
    if flat:
        raw.is_sinogram, raw.scanner["beam"] = True, "fan"
    return raw


def read_helsinki(files: Files, path: Path, options: LoadOptions) -> RawScan:
    if path.suffix.lower() == ".mat":
        return _read_mat(files, path)
    header = Header(path)
    steps = np.arange(int(header.size("NumberImages")))
    degrees = header.number("AngleFirst") + header.number("AngleInterval") * steps
    project = path.stem.removesuffix("-metadata")
    raw = scan_of("Helsinki", path, [project, f"{project}_"], 1, degrees)
    distances = header.size("DistanceSourceOrigin"), header.size("DistanceSourceDetector")
    pixel = header.size("PixelSize")
    set_cone(raw, path, distances, (pixel, pixel), None)
    return raw


def _claims(path: Path) -> bool:
    if path.suffix.lower() == ".mat":
        return _struct_in(path) is not None
    return mentions(path, ".txt", "DistanceSourceOrigin", "AngleInterval")


FORMAT = Format(_claims, read_helsinki)
