"""Tescan's, XRE's and FleX-ray's settings files, with raw TIFF frames and their references."""

from pathlib import Path

import numpy as np

from .frames import Format, RawScan
from .hdf5 import Files
from .headers import Header, numbered, scan_of, set_cone
from .options import LoadOptions
from .pages import TiffFrames

SCAN_SETTINGS, DATA_SETTINGS = "scan settings.txt", "data settings xre.txt"


def read_tescan(_: Files, path: Path, options: LoadOptions) -> RawScan:
    brief = path.name.lower() == SCAN_SETTINGS
    header = Header(path, ":" if brief else "=")
    count = header.optional("# projections" if brief else "total projections")
    prefix = header.text("basename") or "scan_"
    count = count or header.optional("number projections") or len(numbered(path.parent, prefix))
    degrees = np.linspace(header.number("Start angle"), header.number("Last angle"), int(count))
    raw = scan_of("Tescan", path, [prefix], 0, -degrees)
    distances = header.size("SOD"), header.size("SDD")
    pixel = header.optional("Binned pixel size") or header.optional("CT-parameters IN|Pixel size")
    if not pixel:
        pixel = header.size("Voxel size") / (1e3 if brief else 1) * distances[1] / distances[0]
    # These count from a pixel's corner.
    center, row = ((header.optional(key) or 0.5) - 0.5 for key in ("COR", "VC"))
    set_cone(raw, path, distances, (pixel, pixel), _shape(header), center=center, center_row=row)
    flats, darks = (list(numbered(path.parent, name).values()) for name in ("io", "di"))
    places = np.linspace(-0.5, len(raw.views) - 0.5, len(flats))
    raw.flats = [(float(at), TiffFrames([flat])) for at, flat in zip(places, flats, strict=True)]
    raw.darks = [TiffFrames(darks)] if darks else []
    raw.other_files += flats + darks
    return raw


def _shape(header: Header) -> tuple[float, float] | None:
    if header.text("Rows"):
        return header.size("Rows"), header.size("Columns")
    corners = header.text("ROI (LTRB)").split(",")
    if len(corners) != 4 or not all(corner.strip().isdigit() for corner in corners):
        return None
    left, top, right, bottom = map(int, corners)
    binning = header.optional("Binning value") or 1
    return (bottom - top + 1) // binning, (right - left + 1) // binning


def _claims(path: Path) -> bool:
    return path.name.lower() in (SCAN_SETTINGS, DATA_SETTINGS)


FORMAT = Format(_claims, read_tescan, identity=lambda path: SCAN_SETTINGS)
