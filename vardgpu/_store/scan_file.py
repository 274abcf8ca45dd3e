"""Writes our own scan file. docs/files.md gives its layout."""

import numpy as np

from .._backends import to_host
from .._operators.sources import ArraySource
from .._types import PathLike
from .._version import __version__
from .atomic import new_hdf5
from .encoding import to_json

VERSION_ATTRIBUTE, FORMAT_VERSION = "vardgpu_scan_version", 1


def write_scan(path: PathLike, scan: ArraySource, *, overwrite: bool) -> None:
    with new_hdf5(path, overwrite=overwrite) as file:
        file.attrs.update({VERSION_ATTRIBUTE: FORMAT_VERSION, "vardgpu_version": __version__})
        for name in ("counts", "flat"):
            file.create_dataset(name, data=to_host(getattr(scan, name)), dtype=np.float32)
        file["geometry"], file["estimates"] = to_json(scan.geometry), to_json(scan.estimates)
