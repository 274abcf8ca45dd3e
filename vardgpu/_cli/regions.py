"""The `region` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._engine.regions import region_means
from .._errors import InputError
from .._formats.options import NAMES as READING
from .._geometry.choice import choose_grid
from .._prepare.load import load
from .._report.text import estimate_lines
from .._types import Host


def region_lines(
    path: Path, boxes: Sequence[str], files: Sequence[Path], options: dict[str, Any]
) -> list[str]:
    if not boxes and not files:
        raise InputError("Give at least one --box or --mask.")
    scan = load(
        path, **{name: options.pop(name) for name in (*READING, "config") if name in options}
    )
    grid = choose_grid(scan.geometry, options.pop("grid", None), options.pop("voxel_size", None))
    masks = [_box(box, grid.shape) for box in boxes] + [_mask(file, grid.shape) for file in files]
    unit = scan.estimates.get("length_unit", "unit length")
    return estimate_lines(scan.estimates) + [
        f"{name}: {found.mean:.6g} ± {found.error:.2g} per {unit} ({found.voxels} voxels)"
        for name, found in zip(
            [*boxes, *files], region_means(scan, masks, grid, **options), strict=True
        )
    ]


def _box(text: str, shape: tuple[int, ...]) -> Host:
    mask = np.zeros(shape, bool)
    try:
        limits = [[int(end) for end in side.split(":")] for side in text.split(",")]
        box: Any = (..., *(slice(start, stop) for start, stop in limits))
        mask[box] = True
    except (ValueError, IndexError):
        limits = []
    if len(limits) < 2:
        raise InputError(f"--box is {text!r}; give [Z0:Z1,]Y0:Y1,X0:X1 within the grid {shape}.")
    return mask


def _mask(path: Path, shape: tuple[int, ...]) -> Host:
    try:
        return np.broadcast_to(
            (np.load if path.suffix == ".npy" else tifffile.imread)(path) != 0, shape
        )
    except (OSError, ValueError) as error:
        raise InputError(f"--mask {path} is not a mask for the grid {shape}: {error}") from None
