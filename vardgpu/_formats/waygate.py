"""Waygate (GE) Phoenix's .pca, with corrected TIFF frames beside it."""

from pathlib import Path

import numpy as np

from .frames import Format, RawScan
from .hdf5 import Files
from .headers import Header, scan_of, set_cone
from .options import LoadOptions


def read_waygate(_: Files, path: Path, options: LoadOptions) -> RawScan:
    header = Header(path)
    count = int(header.size("CT|NumberImages"))
    degrees = np.arange(count) * header.number("CT|RotationSector") / count
    raw = scan_of("Waygate", path, [path.stem, f"{path.stem}_"], 1, degrees)
    distances = header.size("Geometry|FOD"), header.size("Geometry|FDD")
    height, width = (header.size(f"VoxelSize{a}") * distances[1] / distances[0] for a in "YX")
    shape = header.size("Image|DimY"), header.size("Image|DimX")
    center = (header.optional("cx") or (shape[1] - 1) / 2) + (header.optional("CalibValue") or 0)
    row = header.optional("cy")
    set_cone(raw, path, distances, (height, width), shape, center=center, center_row=row)
    raw.kind, raw.open_beam = "raw", header.optional("Image|FreeRay")
    return raw


FORMAT = Format(lambda path: path.suffix.lower() == ".pca", read_waygate)
