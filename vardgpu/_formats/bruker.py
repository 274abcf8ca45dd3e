"""Bruker SkyScan's .log, with TIFF frames beside it."""

from pathlib import Path

import numpy as np

from .._errors import InputError
from .frames import Format, RawScan
from .hdf5 import Files
from .headers import Header, mentions, scan_of, set_cone
from .options import LoadOptions


def _prefix(path: Path) -> str:
    return Header(path).text("Filename Prefix", path.stem)


def read_bruker(_: Files, path: Path, options: LoadOptions) -> RawScan:
    header = Header(path)
    if (trajectory := header.text("Scanning Trajectory", "round")).lower() != "round":
        raise InputError(
            f"{path} is a Bruker scan on a {trajectory} path, which is not read. Give `pattern`, "
            "`pitch` and the rest of the geometry."
        )
    step = header.size("Rotation Step (deg)")
    step *= -1 if header.text("Rotation Direction").upper() == "CW" else 1
    degrees = step * np.arange(int(header.size("Number of Files")))
    raw = scan_of("Bruker", path, [_prefix(path), path.stem], 0, degrees)
    distances = header.size("Object to Source (mm)"), header.size("Camera to Source (mm)")
    # The size at the object, and not the camera's pitch, gives the vendor's own voxel size.
    pixel = header.size("Image Pixel Size (um)") / 1e3 * distances[1] / distances[0]
    shape = header.size("Number of Rows"), header.size("Number of Columns")
    row = header.optional("Optical Axis (line)")
    set_cone(raw, path, distances, (pixel, pixel), shape, center=(shape[1] - 1) / 2, center_row=row)
    raw.kind, raw.open_beam = "raw", header.optional("Reference Intensity")
    if header.text("Flat Field Correction", "on").lower() != "on" and options.flats is None:
        raw.open_beam = None
    return raw


def _claims(path: Path) -> bool:
    return mentions(path, ".log", "[Acquisition]", "Rotation Step", "Object to Source")


FORMAT = Format(_claims, read_bruker, identity=_prefix)
