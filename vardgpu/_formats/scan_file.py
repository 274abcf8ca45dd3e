"""Reads our own scan file: counts that are ready to use, with any geometry."""

import json
from pathlib import Path
from typing import Any

import h5py

from .._errors import InputError
from .._geometry.base import Geometry
from .._geometry.scanners import geometry_from
from .._store.scan_file import FORMAT_VERSION, VERSION_ATTRIBUTE
from .frames import DatasetFrames
from .hdf5 import Files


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
