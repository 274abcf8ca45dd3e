"""Stacks of TIFF files."""

import glob
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._errors import InputError
from .._types import Host
from .frames import Format, Frames, RawScan
from .hdf5 import Files
from .options import LoadOptions
from .text import read_angles

SUFFIXES = (".tif", ".tiff")
ROLES = {
    "dark": r"dark|(?<![a-z])(drk|df|dc)(?![a-z])",
    "flat": r"flat|white|bright|open_?beam|(?<![a-z])(bak|ff|ob)(?![a-z])",
}


class TiffFrames(Frames):
    """One frame a file, or the pages of a single file."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths
        try:
            with tifffile.TiffFile(paths[0]) as file:
                page = file.pages.first
                pages, shape, dtype = len(file.pages), page.shape, page.dtype
                plain = page.is_memmappable
        except (OSError, ValueError, IndexError) as error:
            raise InputError(f"{paths[0]} cannot be read as TIFF: {error}") from None
        if len(shape) != 2 or (pages > 1 and len(paths) > 1):
            raise InputError(
                f"{paths[0]} holds {pages} × {shape}; give one grey frame a file, or one stack."
            )
        super().__init__(str(paths[0]), (pages * len(paths), *shape), dtype)
        self.read_overhead = 2 * self.rows * self.columns * self.dtype.itemsize
        self.packed = None if plain else (1, self.rows)

    def _read(self, rows: Host, out: Host) -> None:
        groups = (
            [(self.paths[0], self.indices)]
            if len(self.paths) == 1
            else [(self.paths[k], [0]) for k in self.indices]
        )
        targets = iter(out)
        for path, pages in groups:
            try:
                with tifffile.TiffFile(path) as file:
                    for page in pages:
                        next(targets)[...] = self._rows_of(file, file.pages[int(page)], rows)
            except Exception as error:  # each codec fails in its own way
                raise InputError(f"Cannot read {path}: {error}") from None

    def _rows_of(self, file: tifffile.TiffFile, page: Any, rows: Host) -> Host:
        if page.shape != (self.rows, self.columns):
            raise ValueError(
                f"it is {page.shape}, but the first frame is {self.rows, self.columns}"
            )
        if not page.is_memmappable:
            return np.asarray(page.asarray()[rows])
        dtype = page.dtype.newbyteorder(file.byteorder)
        file.filehandle.seek(page.dataoffsets[0] + int(rows[0]) * self.columns * dtype.itemsize)
        block = file.filehandle.read(int(rows[-1] - rows[0] + 1) * self.columns * dtype.itemsize)
        return np.frombuffer(block, dtype).reshape(-1, self.columns)[rows - rows[0]]


def tiffs_in(folder: Path) -> list[Path]:
    return _ordered(
        [p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != "."]
    )


def matching(pattern: str) -> list[Path]:
    """The TIFF files that a path, a folder or a wildcard names."""
    if Path(pattern).is_dir():
        return tiffs_in(Path(pattern))
    return _ordered(
        [Path(pattern)] if Path(pattern).exists() else [Path(p) for p in glob.glob(pattern)]
    )


def _ordered(paths: list[Path]) -> list[Path]:
    """Frame 10 comes after frame 9, padded or not."""
    return sorted(
        paths,
        key=lambda p: [(len(s), s) if s.isdigit() else (0, s) for s in re.split(r"(\d+)", str(p))],
    )


def role_of(name: str) -> str:
    return next((role for role, words in ROLES.items() if re.search(words, name.lower())), "view")


def angle_files(folder: Path) -> list[Path]:
    named = (p for p in sorted(folder.iterdir()) if re.search("angle|theta", p.stem, re.I))
    return [
        p
        for p in named
        if p.suffix.lower() in (".txt", ".csv", ".dat", ".tsv") and p.name[0] != "."
    ]


def is_tiff(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in SUFFIXES


def read_tiffs(_: Files, path: Path, options: LoadOptions) -> RawScan:
    """`path` is a file of several pages, or a folder with the frames in it or one level down."""
    folder = path if path.is_dir() else path.parent
    series: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    if path.is_dir():
        for home in (folder, *sorted(p for p in folder.iterdir() if p.is_dir())):
            for file in tiffs_in(home):
                name = str(file.relative_to(folder))
                series[role_of(name)][re.sub(r"\d+(?=\D*$)", "*", name)].append(file)
    views = [path] if not path.is_dir() else _views(folder, series["view"], options.pattern)
    raw = RawScan("TIFF", TiffFrames(views), other_files=list(views))
    for role in ("flat", "dark"):
        groups = [files for files in series[role].values() if files[0] not in views]
        if getattr(options, f"{role}s") is not None:
            continue
        raw.other_files += [file for files in groups for file in files]
        if role == "dark":
            raw.darks = [TiffFrames(files) for files in groups]
            continue
        for files in groups:
            later = re.search("after|post|end", str(files[0].relative_to(folder)).lower())
            raw.flats.append((len(raw.views) - 0.5 if later else -0.5, TiffFrames(files)))
    lists = angle_files(folder) if options.angles is None else []
    if len(lists) > 1:
        raise InputError(f"{folder} has several lists of angles. Choose one with `angles`.")
    if lists:
        raw.angles, raw.angle_unit = read_angles(lists[0])
        raw.other_files += lists
    elif options.angles is None:
        _check_numbering(views)
    return raw


def _views(folder: Path, series: dict[str, list[Path]], pattern: str | None) -> list[Path]:
    if pattern:
        series = {pattern: matching(str(Path(glob.escape(str(folder))) / pattern))}
    elif len(series) > 1:  # single files beside a series are previews or references
        series = {name: files for name, files in series.items() if len(files) > 1} or series
    if len(series) > 1:
        names = ", ".join(list(series)[:6])
        raise InputError(
            f"{folder} holds several series of frames: {names}. Choose one with `pattern`."
        )
    if not any(series.values()):
        raise InputError(
            f"{folder} holds no TIFF views. If they are named unusually, give `pattern`."
        )
    return next(iter(series.values()))


def _check_numbering(paths: list[Path]) -> None:
    """Even angles cannot be assumed for a series with a frame missing."""
    numbers = [int(found[-1]) for path in paths if (found := re.findall(r"\d+", path.stem))]
    steps = np.diff(numbers)
    if len(steps) and steps.max() != steps.min():
        raise InputError(
            f"A frame is missing after {paths[int(steps.argmax())]}. Restore it, or give `angles`."
        )


FORMAT = Format(is_tiff, read_tiffs, rank=1)
