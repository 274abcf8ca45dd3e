"""Our own scan file: counts that are ready to use, with any geometry."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import __version__
from .._backends import to_host
from .._errors import InputError
from .._geometry.base import Geometry
from .._geometry.scanners import geometry_from
from .._scan import Scan, as_frames
from .._types import PathLike
from .atomic import new_hdf5, to_json
from .frames import DatasetFrames
from .hdf5 import Files

VERSION_ATTRIBUTE, FORMAT_VERSION = "vardgpu_scan_version", 1


def write_scan(path: PathLike, scan: Scan, *, overwrite: bool) -> None:
    with new_hdf5(path, overwrite=overwrite) as file:
        file.attrs.update({VERSION_ATTRIBUTE: FORMAT_VERSION, "vardgpu_version": __version__})
        for name in ("counts", "flat"):
            frames = as_frames(to_host(getattr(scan, name)), scan.geometry)
            file.create_dataset(name, data=frames, dtype=np.float32)
        file["geometry"], file["estimates"] = to_json(scan.geometry), to_json(scan.estimates)


def is_scan_file(file: h5py.File) -> bool:
    return VERSION_ATTRIBUTE in file.attrs


def read_scan(
    files: Files, path: Path
) -> tuple[DatasetFrames, DatasetFrames, Geometry, dict[str, Any]]:
    """Counts, flat (whose axes may be 1), geometry and estimates."""
    file = files.open(path)
    if file.attrs[VERSION_ATTRIBUTE] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later vardgpu. Upgrade to read it.")
    counts, flat = (DatasetFrames(files, file[name]) for name in ("counts", "flat"))
    geometry = geometry_from(json.loads(file["geometry"][()]))
    if file["counts"].shape != (len(geometry.vectors), geometry.rows or 1, geometry.columns):
        raise InputError(
            f"{path} has counts of shape {file['counts'].shape} for a geometry of {geometry.shape}."
        )
    return counts, flat, geometry, json.loads(file["estimates"][()])
