"""The `info` command."""

from pathlib import Path
from typing import Any

import numpy as np

from .._formats.options import load_options
from .._formats.tiff import is_tiff
from .._geometry.base import optics_of
from .._geometry.choice import choose_grid
from .._geometry.pairing import check_pairing
from .._prepare.load import calibrate, opened
from .._report.text import estimate_lines, result_lines
from .._store.opening import open_file
from .._store.result_file import is_result_file, open_result


def describe_file(path: Path, drawing: Path | None, options: dict[str, Any]) -> list[str]:
    if not is_tiff(path):
        with open_file(path) as file:
            is_result = is_result_file(file)
        if is_result:
            with open_result(path) as (result, _):
                return [
                    repr(result.geometry),
                    *estimate_lines(result.estimates),
                    *result_lines(result),
                ]
    shape, voxel_size = options.pop("grid", None), options.pop("voxel_size", None)
    with opened(path, load_options(options)) as scan:
        calibrate(scan)
    geometry = scan.geometry
    grid = choose_grid(geometry, shape, voxel_size)
    if drawing:
        from .._report.geometry_picture import plot_geometry

        plot_geometry(geometry, grid, drawing)
    check_pairing(geometry, grid)
    first, last = np.rad2deg(optics_of(geometry).headings[[0, -1]])
    return [
        f"Views: {geometry.shape[0]} of {geometry.rows or 1} rows × {geometry.columns} columns, "
        f"from {first:.6g}° to {last:.6g}°",
        f"Geometry: {geometry!r}",
        f"Grid: {grid.shape}, voxel size {grid.voxel_size}",
        *estimate_lines(scan.estimates),
    ]
