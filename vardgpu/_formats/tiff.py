"""Stacks and folders of TIFF files."""

import glob
import re
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._types import Host
from . import names
from .frames import Format, Frames, RawScan, Reordered, roles_in
from .hdf5 import Files
from .options import LoadOptions
from .pages import TiffFrames, describe
from .tables import read_angles

STRAY = 0.25  # a series with less than this share of the views' frames is no second scan
Series = dict[str, list[Path]]


def angle_files(folder: Path) -> list[Path]:
    listed = (p for p in sorted(folder.iterdir()) if p.name[0] != ".")
    return [
        p
        for p in listed
        if p.suffix.lower() in (".ang", ".tlt", ".rawtlt")
        or (
            p.suffix.lower() in (".txt", ".csv", ".dat", ".tsv")
            and re.search("(?<!tri)(?<!rect)angle|theta|_ctdata", p.stem, re.I)
        )
    ]


def is_tiff(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in names.TIFF_SUFFIXES


def series_in(folder: Path) -> Series:
    """Those in the folder, and one level down."""
    homes = (folder, *sorted(p for p in folder.iterdir() if p.is_dir() and p.name[0] != "."))
    return names.series_of([file for home in homes for file in names.tiffs_in(home)], folder)


def read_tiffs(_: Files, path: Path, options: LoadOptions) -> RawScan:
    """`path` is a file, or a folder with the frames in it or one level down."""
    folder, series = (path, series_in(path)) if path.is_dir() else (path.parent, {})
    name, views = _views(folder, series, options.pattern) if path.is_dir() else (path.name, [path])
    views = names.in_order_taken(views)
    raw = _arranged(TiffFrames(views), name, options.axes)
    raw.other_files += views
    others = {key: files for key, files in series.items() if files[0] not in views}
    add_references(raw, others, name, options)
    strays = [key for key in others if names.role_of(key, name) == "view"]
    if not options.pattern and (
        strays := [k for k in strays if len(others[k]) > 1 or not raw.flats]
    ):
        raw.notes.append(
            f"Other images are passed over: {', '.join(strays[:4])}. If they are references, give "
            "them as `flats` or `darks`."
        )
    if options.angles is None and options.geometry is None:
        _find_angles(raw, folder, views)
    elif len(views) == len(raw.views):
        raw.places = _places(views)
    return raw


def add_references(raw: RawScan, series: Series, views: str, options: LoadOptions) -> None:
    """The flats and darks among these series; `views` is the name of the views' own."""
    for name, files in series.items():
        role = names.role_of(name, views)
        if role == "view" or getattr(options, f"{role}s") is not None:
            continue
        raw.other_files += files
        frames = like_views(TiffFrames(files), raw.views, options.axes)
        if role == "dark":
            raw.darks.append(frames)
        else:
            later = re.search("after|post|(?<![a-z])end|end(?![a-z])", name.lower())
            raw.flats.append((len(raw.views) - 0.5 if later else -0.5, frames))


def like_views(frames: Frames, views: Frames, axes: str | None) -> Frames:
    """References are stored as the views are; but beside sinograms they may be plain frames."""
    roles = roles_in(axes or "theta:y:x")
    if isinstance(views, Reordered) and len(roles) < 3:
        roles = "r" + roles
    if roles == "frc" and isinstance(views, Reordered):
        roles = "rfc"
    if roles == "frc" or sorted(roles) != sorted("frc"):
        return frames
    turned = Reordered(frames, roles)
    return turned if (turned.rows, turned.columns) == (views.rows, views.columns) else frames


def _arranged(stored: Frames, name: str, axes: str | None) -> RawScan:
    notes, alone = [], len(stored) == 1
    if axes is None and (alone or re.search(r"sino(gram)?s?(?![a-z])", name, re.I)):
        axes = "y:theta:x"
        what = "A single image is taken to be a sinogram" if alone else "The images are sinograms"
        notes = [f"{what}{'' if alone else ', by their name'}. Give `axes` if not."]
    roles = roles_in(axes or "theta:y:x")
    roles = "r" + roles if alone and len(roles) == 2 else roles
    if sorted(roles) != sorted("frc"):
        raise InputError(f"axes is {axes!r}, but must order theta, y and x, like 'y:theta:x'.")
    views = stored if roles == "frc" else Reordered(stored, roles)
    return RawScan("TIFF", views, is_sinogram=alone and roles[0] == "r", notes=notes)


def _views(folder: Path, series: Series, pattern: str | None) -> tuple[str, list[Path]]:
    if pattern:
        series = {pattern: names.matching(str(Path(glob.escape(str(folder))) / pattern))}
    else:
        series = {name: files for name, files in series.items() if not names.is_only_role(name)}
    if not any(series.values()):
        raise InputError(
            f"{folder} holds no TIFF views. If they are named unusually, give `pattern`."
        )
    if len(series) > 1:
        sizes = {name: len(files) * _pages(files[0]) for name, files in series.items()}
        largest = max(sizes, key=lambda name: (sizes[name], names.role_of(name) == "view"))
        plain = [name for name in series if names.role_of(name, largest) == "view"]
        # A sample may be called "white oak": then nothing else has nearly as many frames.
        rivals = [name for name in plain if sizes[name] >= STRAY * sizes[largest]] or [largest]
        series = {name: series[name] for name in rivals}
    if len(series) > 1:
        listed = ", ".join(list(series)[:6])
        raise InputError(
            f"{folder} holds several series of frames: {listed}. Choose one with `pattern`."
        )
    return next(iter(series.items()))


def _pages(path: Path) -> int:
    try:
        return describe(path)[0]
    except InputError:  # if it is needed, its fault is reported then
        return 1


def _find_angles(raw: RawScan, folder: Path, views: list[Path]) -> None:
    lists = angle_files(folder)
    if len(lists) > 1:
        raise InputError(f"{folder} has several lists of angles. Choose one with `angles`.")
    if lists:
        raw.angles, raw.angle_unit = read_angles(lists[0])
        raw.other_files += lists
    elif len(views) == len(raw.views) and (named := names.angles_in(views)) is not None:
        raw.angles, raw.angle_unit = named, "degrees"
        raw.notes.append(
            f"The angles are taken from the files' names, {named.min():g}° to {named.max():g}°. "
            "Give `angles` if that is not what they hold."
        )
    else:
        _check_numbering(views)


def _places(paths: list[Path]) -> Host | None:
    """Each frame's place in its series, by its number; None unless some are missing."""
    numbers = [int(found[-1]) for path in paths if (found := re.findall(r"\d+", path.stem))]
    steps = np.diff(numbers)
    if len(numbers) < len(paths) or not len(steps) or not 0 < steps.min() < steps.max():
        return None
    return np.subtract(numbers, numbers[0]) / steps.min()


def _check_numbering(paths: list[Path]) -> None:
    """Even angles cannot be assumed for a series with a frame missing."""
    if (places := _places(paths)) is not None:
        raise InputError(
            f"A frame is missing after {paths[int(np.diff(places).argmax())]}. Restore it, or give "
            "`angles`."
        )


FORMAT = Format(is_tiff, read_tiffs, rank=1)
