"""What the laboratory scanners' readers share: text headers, and numbered frames beside them."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Host
from .frames import RawScan
from .names import TIFF_SUFFIXES
from .pages import TiffFrames
from .text import read_text

LARGEST_HEADER = 1 << 20


class Header:
    """Lines of `key = value`, perhaps in [sections]. Case and spaces in keys are ignored.

    A key may be given as "section|key". Without its section it is the first of that name.
    """

    def __init__(self, path: Path, separator: str = "=") -> None:
        self.path, self._values, section = path, dict[str, str](), ""
        for line in read_text(path).split("\n"):
            key, found, value = line.partition(separator)
            if named := re.fullmatch(r"\s*\[(.*)\]\s*", line):
                section = named[1]
            elif found:
                for name in (key, f"{section}|{key}"):
                    self._values.setdefault(_plain(name), value.strip().strip('";').strip())

    def text(self, key: str, default: str = "") -> str:
        return self._values.get(_plain(key), default)

    def optional(self, key: str) -> float | None:
        if not (text := self.text(key)):
            return None
        try:
            if np.isfinite(value := float(text.split()[0].replace(",", "."))):
                return value
        except ValueError:
            pass
        raise InputError(f"{self.path} gives {_shown(key)} as {text!r}, which is no number.")

    def number(self, key: str) -> float:
        if (value := self.optional(key)) is None:
            raise InputError(f"{self.path} lacks {_shown(key)}. Is it cut short?")
        return value

    def size(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise InputError(f"{self.path} gives {_shown(key)} as {value:g}; it must be positive.")
        return value


def _plain(key: str) -> str:
    return re.sub(r"\s", "", key.lower())


def _shown(key: str) -> str:
    return key.rpartition("|")[2]


def mentions(path: Path, suffix: str, *keys: str) -> bool:
    """Whether this is a small text file with all these keys."""
    if path.suffix.lower() != suffix or path.stat().st_size > LARGEST_HEADER:
        return False
    try:
        text = _plain(read_text(path))
    except InputError:
        return False
    return all(_plain(key) in text for key in keys)


def numbered(
    folder: Path, prefix: str, suffixes: tuple[str, ...] = TIFF_SUFFIXES
) -> dict[int, Path]:
    """The files named `prefix` and a number, by that number."""
    pattern = re.compile(rf"{re.escape(prefix)}(\d+)", re.I)
    files = (p for p in folder.iterdir() if p.suffix.lower() in suffixes) if folder.is_dir() else ()
    return dict(sorted((int(m[1]), p) for p in files if (m := pattern.fullmatch(p.stem))))


def scan_of(
    layout: str, header: Path, prefixes: list[str], first: int, degrees: Host, inner: str = ""
) -> RawScan:
    """The frames numbered from `first`, each with its angle; those past the last angle are extra.

    They lie beside the header or in its folder `inner`, under the first of `prefixes` that has any.
    Every scanner that writes such a header has a tube.
    """
    homes = [header.parent / inner, header.parent]
    found = next(filter(None, (numbered(h, p) for h in homes for p in prefixes)), {})
    first = min(first, min(found, default=first))
    found = {k - first: path for k, path in found.items() if k - first < len(degrees)}
    if not found:
        raise InputError(
            f"{header} is a {layout} header for {len(degrees)} views, but no frames named "
            f"{prefixes[0]}*.tif lie beside it. Put them there."
        )
    paths = list(found.values())
    raw = RawScan(layout, TiffFrames(paths), other_files=paths, broad=True)
    raw.angles, raw.angle_unit = degrees[list(found)], "degrees"
    if len(found) < len(degrees):
        raw.notes.append(
            f"{len(degrees) - len(found)} of the header's {len(degrees)} frames are missing. The "
            "others keep their angles."
        )
    return raw


def set_cone(
    raw: RawScan,
    header: Path,
    distances: tuple[float, float],
    pixel: tuple[float, float],
    shape: tuple[float, float] | None,
    **middle: float | None,
) -> None:
    """Describes the scanner, for frames that may have been binned since.

    Args:
        distances: from the source to the axis and to the detector, in mm.
        pixel, shape: (height, width) at the detector and (rows, columns), as the header has them.
        middle: `center` and `center_row`, where it gives them.
    """
    stored = np.array([raw.views.rows, raw.views.columns])
    binning = 1 if shape is None else max(round(shape[1] / stored[1]), 1)
    if shape is not None and (np.array(shape) // binning != stored).any():
        raise InputError(
            f"{header} describes frames of {shape[0]:g} × {shape[1]:g}, but {raw.views.name} is "
            f"{stored[0]} × {stored[1]}. If they were cropped, give `pattern` and the geometry."
        )
    if binning > 1:
        raw.notes.append(f"The frames are smaller than the header says: binned by {binning}.")
    if distances[1] < distances[0]:
        raise InputError(f"{header} puts the detector between the source and the axis.")
    places: dict[str, Any] = {k: (v + 0.5) / binning - 0.5 for k, v in middle.items() if v}
    raw.detector_pixel = (pixel[0] * binning, pixel[1] * binning)
    raw.scanner = {
        "beam": "cone",
        "source_distance": distances[0],
        "detector_distance": distances[1] - distances[0],
        **places,
    }
