"""Nikon's .xtekct, with corrected TIFF frames beside it."""

from pathlib import Path

import numpy as np

from .._types import Host
from .frames import Format, RawScan
from .hdf5 import Files
from .headers import Header, scan_of, set_cone
from .options import LoadOptions
from .tables import read_angles


def _prefix(path: Path) -> str:
    header = Header(path)
    name = header.text("InputName") or header.text("Name")
    return name + header.text("InputSeparator", "_")


def read_nikon(_: Files, path: Path, options: LoadOptions) -> RawScan:
    header = Header(path)
    degrees, lists = _angles(header, options)
    inner = header.text("InputFolderName").replace("\\", "/").rpartition("/")[2]
    raw = scan_of("Nikon", path, [_prefix(path), f"{path.stem}_"], 1, -degrees, inner)
    raw.other_files += lists
    distances = header.size("SrcToObject"), header.size("SrcToDetector")
    pixel = header.size("DetectorPixelSizeY"), header.size("DetectorPixelSizeX")
    shape = header.size("DetectorPixelsY"), header.size("DetectorPixelsX")
    ends = [header.optional(f"CentreOfRotation{end}") or 0.0 for end in ("Top", "Bottom")]
    offset = (header.optional("ObjectOffsetX") or 0) * distances[1] / distances[0] or sum(ends) / 2
    set_cone(raw, path, distances, pixel, shape, center=(shape[1] - 1) / 2 + offset / pixel[1])
    raw.kind, raw.open_beam = "raw", header.optional("WhiteLevel")
    return raw


def _angles(header: Header, options: LoadOptions) -> tuple[Host, list[Path]]:
    """The planned angles, with the steps that were measured if the scanner listed them."""
    count, step = int(header.size("Projections")), header.number("AngularStep")
    start = header.optional("InitialAngle") or 0.0
    planned, name = step * np.arange(count), _prefix(header.path).rstrip("_")
    for file in (f"{name}_ctdata.txt", "_ctdata.txt", f"{name}.ang"):
        if options.angles is None and (path := header.path.parent / file).is_file():
            listed = np.unwrap(read_angles(path)[0], period=360)[:count]
            # The lists have an origin of their own, and an .ang file counts the other way.
            turned = (listed - listed[0]) * np.sign((listed[-1] - listed[0]) * step)
            if len(listed) == count:
                return start + turned, [path]
    return start + planned, []


FORMAT = Format(lambda path: path.suffix.lower() == ".xtekct", read_nikon, identity=_prefix)
