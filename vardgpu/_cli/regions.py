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
    path: Path,
    boxes: Sequence[str],
    files: Sequence[Path],
    labels: Path | None,
    options: dict[str, Any],
) -> list[str]:
    if bool(boxes or files) == bool(labels):
        raise InputError("Give at least one --box or --mask, or else --labels.")
    scan = load(
        path, **{name: options.pop(name) for name in (*READING, "config") if name in options}
    )
    grid = choose_grid(scan.geometry, options.pop("grid", None), options.pop("voxel_size", None))
    masks = [_box(box, grid.shape) for box in boxes]
    masks += [_image(file, grid.shape) != 0 for file in files]
    found = region_means(scan, _image(labels, grid.shape) if labels else masks, grid, **options)
    names = [f"label {region.label}" for region in found] if labels else [*boxes, *map(str, files)]
    unit = scan.estimates.get("length_unit", "unit length")
    return estimate_lines(scan.estimates) + [
        f"{name}: {region.mean:.6g} ± {region.error:.2g} per {unit} ({region.voxels} voxels)"
        for name, region in zip(names, found, strict=True)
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


def _image(path: Path, shape: tuple[int, ...]) -> Host:
    try:
        return np.broadcast_to((np.load if path.suffix == ".npy" else tifffile.imread)(path), shape)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a mask or labels for the grid {shape}: {error}") from None
