"""ESRF's older scans: an .info file, and one EDF file for each frame."""

from pathlib import Path

import numpy as np

from .._errors import InputError
from .._types import Host
from .frames import ArrayFrames, Format, Frames, RawScan
from .hdf5 import Files
from .headers import Header, mentions, numbered
from .options import LoadOptions

SUFFIXES = (".edf",)


def _image(path: Path) -> Host:
    import fabio

    try:
        with fabio.open(str(path)) as file:
            image = np.asarray(file.data)
            if file.nframes != 1 or image.ndim != 2 or getattr(file, "incomplete_data", False):
                raise ValueError("it is cut short, or holds more than one frame")
    except Exception as error:  # fabio raises whatever its parser meets
        raise InputError(f"Cannot read {path}: {error}") from None
    return image


class _EdfFrames(Frames):
    def __init__(self, paths: list[Path]) -> None:
        first = _image(paths[0])
        super().__init__(str(paths[0]), (len(paths), *first.shape), first.dtype)
        self._paths, self.packed, self.read_overhead = paths, (1, self.rows), 3 * first.nbytes

    def _read(self, rows: Host, out: Host) -> None:
        for index, target in zip(self.indices, out, strict=True):
            if (image := _image(self._paths[index])).shape != (self.rows, self.columns):
                raise InputError(f"{self._paths[index]} is {image.shape}, unlike the first frame.")
            target[...] = image[rows]


def read_edf(_: Files, path: Path, options: LoadOptions) -> RawScan:
    header, folder = Header(path), path.parent
    count = int(header.size("TOMO_N"))
    views = numbered(folder, path.stem, SUFFIXES) or numbered(folder, f"{path.stem}_", SUFFIXES)
    views = {k: file for k, file in views.items() if k < count}  # the rest are for alignment
    if not views:
        raise InputError(f"{path} is an ESRF header, but no {path.stem}*.edf lie beside it.")
    raw = RawScan("ESRF EDF", _EdfFrames(list(views.values())), other_files=list(views.values()))
    raw.angles = np.array(list(views)) * header.number("ScanRange") / count
    raw.angle_unit, raw.pixel_size = "degrees", (header.optional("PixelSize") or 0) / 1e3 or None
    raw.energy, raw.propagation_distance = map(header.optional, ("Energy", "Distance"))
    if len(views) < count:
        raw.notes.append(f"{count - len(views)} of the header's {count} frames are missing.")
    flats = {k: [file] for k, file in numbered(folder, "refHST", SUFFIXES).items()}
    for file in [] if flats else sorted(folder.glob("ref[0-9]*_[0-9]*.edf")):
        flats.setdefault(int(file.stem.rpartition("_")[2]), []).append(file)
    raw.flats = [(view - 0.5, _EdfFrames(files)) for view, files in flats.items()]
    raw.other_files += [file for files in flats.values() for file in files]
    for name, frames in (
        ("dark", 1),
        ("darkHST0000", 1),
        ("darkend0000", header.optional("DARK_N")),
    ):
        if not raw.darks and (file := folder / f"{name}.edf").is_file():
            raw.darks = [ArrayFrames(str(file), _image(file)[None] / (frames or 1))]
            raw.other_files.append(file)
    return raw


FORMAT = Format(lambda path: mentions(path, ".info", "TOMO_N", "ScanRange"), read_edf)
