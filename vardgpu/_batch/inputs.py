"""From the paths on a command line to scans, each with the name of its result."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import h5py

from .._errors import InputError
from .._formats.hdf5 import Files
from .._formats.options import LoadOptions
from .._formats.tiff import angle_files, role_of, tiffs_in
from .work import SUFFIX as WORK_SUFFIX

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs", ".nx5", ".nexus")


def pair_with_outputs(
    paths: Sequence[Path], output: Path, options: LoadOptions
) -> list[tuple[Path, Path]]:
    scans = list(
        {s.resolve(): s for path in paths for s in _scans_in(path, output, options)}.values()
    )
    if output.suffix.lower() in HDF5_SUFFIXES and not output.is_dir():
        if len(scans) > 1:
            raise InputError(
                f"There are {len(scans)} scans, so the output must be a folder, not {output}."
            )
        return [(scans[0], output)]
    if output.exists() and not output.is_dir():
        raise InputError(
            f"{output} is a file. Give a folder, or for one scan a name that ends in .h5."
        )
    names = [scan.resolve().name if scan.is_dir() else scan.stem for scan in scans]
    repeated = Counter(names)
    names = [
        name
        if repeated[name] == 1
        else f"{scan.resolve().parent.name}_{scan.name.replace('.', '_')}"
        for name, scan in zip(names, scans, strict=True)
    ]
    if len(set(names)) < len(names):
        raise InputError(
            f"Two scans would be written to {max(names, key=names.count)}.h5. Rename one."
        )
    return [(scan, output / f"{name}.h5") for scan, name in zip(scans, names, strict=True)]


def _scans_in(path: Path, output: Path, options: LoadOptions) -> list[Path]:
    if not path.is_dir():
        return [path]
    entries = [p for p in sorted(path.iterdir()) if p.name[0] != "." and p.suffix != WORK_SUFFIX]
    files = [p for p in entries if p.suffix.lower() in HDF5_SUFFIXES and not p.is_dir()]
    parts = {
        Path(given).resolve() for given in (options.flats, options.darks) if isinstance(given, str)
    }
    for file in files:
        parts |= _not_scans(file)
    files = [file for file in files if file.resolve() not in parts]
    folders = [p for p in entries if p.is_dir() and p.resolve() not in (output.resolve(), *parts)]
    if not files:
        references_apart = any(role_of(f.name) != "view" and tiffs_in(f) for f in folders)
        if tiffs_in(path) or angle_files(path) or references_apart:
            return [path]
    found = files + [
        f for f in folders if tiffs_in(f) or any(p.is_dir() and tiffs_in(p) for p in f.iterdir())
    ]
    if not found:
        raise InputError(
            f"{path} holds no scans: no HDF5 or NeXus files, and no folders of TIFF files."
        )
    return found


def _not_scans(path: Path) -> set[Path]:
    """The file itself if it is a result; else the files that it keeps its data in."""
    # A file that cannot be searched stays a scan, and its fault is reported in its turn.
    with (
        contextlib.closing(Files()) as files,
        contextlib.suppress(InputError, OSError, KeyError, RuntimeError),
    ):
        root = files.open(path)
        if "vardgpu_version" in root.attrs and "format_version" in root.attrs:
            return {path.resolve()}
        stacks = [n for _, n in files.walk(root) if isinstance(n, h5py.Dataset) and n.is_virtual]
        names = {source.file_name for stack in stacks for source in stack.virtual_sources()} - {"."}
        sources = {(path.parent / Path(name).name).resolve() for name in names}
        return {*files.paths, *sources} - {path.resolve()}
    return set()
