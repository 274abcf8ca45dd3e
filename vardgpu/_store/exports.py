"""Copies of a finished result in the formats that viewers open."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .atomic import replacing
from .record import Record


def export_tiff(result: Record, beside: Path, *, wanted: bool, replace: bool) -> None:
    """Writes NAME_mean.tif and NAME_std.tif if they are `wanted`, or to `replace` old ones."""
    for name in (name for name in ("mean", "std") if getattr(result, name) is not None):
        path = beside.with_name(f"{beside.stem}_{name}.tif")
        if (replace and path.exists()) or (wanted and not path.exists()):
            with replacing(path) as draft:
                _write_tiff(draft, getattr(result, name))


def _write_tiff(path: Path, volume: Any) -> None:
    """A (z, y, x) dataset as float32 pages, one slice in memory at a time."""
    with tifffile.TiffWriter(path, bigtiff=volume.size * 4 > 2**31) as file:
        file.write(iter(volume), shape=volume.shape, dtype=np.float32, photometric="minisblack")
