"""What the commands say about a scan or a result."""

from pathlib import Path
from typing import Any

import numpy as np

from .._batch.tasks import choose_grid
from .._geometry.coverage import check_pairing
from .._io.hdf5 import open_file
from .._io.load import calibrate, opened
from .._io.options import load_options
from .._io.readers import is_tiff
from .._io.result_file import open_result
from .._result import Result, poor_fit_message


def estimate_lines(estimates: dict[str, Any]) -> list[str]:
    lines = []
    if "layout" in estimates:
        origins = estimates["origins"]
        lines += [
            f"Layout: {estimates['layout']}, {estimates['kind']} frames, "
            f"{estimates['flats']} flats, {estimates['darks']} darks; "
            f"lengths in {estimates['length_unit']}",
            f"Gain: {estimates['gain']:.4g} units a photon ({origins['gain']})",
            f"Air: transmits {estimates['air']:.4f} ({origins['air']})",
            f"Rings: {'suppressed' if estimates['rings'] else 'left'}",
        ]
        if estimates["center"] is not None:
            lines.append(f"Centre: column {estimates['center']:.2f} ({origins['center']})")
    return lines + [f"Warning: {note}" for note in estimates.get("notes", [])]


def result_lines(result: Result) -> list[str]:
    settings, estimates = result.settings, result.estimates
    state = "converged" if result.converged else "not converged"
    lines = [
        f"Solved: {settings['method']} on {result.grid.shape}, "
        f"{result.passes} passes on {result.device}, {state}"
    ]
    if "strength" in settings:
        chosen = " (from held-out views)" if estimates.get("strength_scores") else ""
        lines.append(f"Strength: {settings['strength']:g}{chosen}")
    if "padding" in estimates:
        lines.append(f"Padding: {tuple(estimates['padding'])} voxels a side in (z, y, x)")
    if len(estimates.get("slabs", ())) > 1:
        lines.append(f"Slabs: {len(estimates['slabs'])}")
    if result.terms:
        lines.append(
            "Objective: " + ", ".join(f"{name} {value:.9g}" for name, value in result.terms.items())
        )
    if result.kkt:
        lines.append(
            "KKT residual: "
            + ", ".join(f"{name} {value:.2g}" for name, value in result.kkt.items())
        )
    if result.fit:
        lines.append(
            f"Fit: residuals have {result.fit['chi_square']:.3g} times the Poisson variance"
        )
    if message := poor_fit_message(result.fit):
        lines.append(f"Warning: {message}")
    return lines


def describe_file(path: Path, drawing: Path | None, options: dict[str, Any]) -> list[str]:
    if not is_tiff(path):
        with open_file(path) as file:
            is_result = "format_version" in file.attrs and "mean" in file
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
        from .._plot import plot_geometry

        plot_geometry(geometry, grid, drawing)
    check_pairing(geometry, grid)
    first, last = np.rad2deg(geometry._headings()[[0, -1]])
    return [
        f"Views: {geometry.shape[0]} of {geometry.rows or 1} rows × {geometry.columns} columns, "
        f"from {first:.6g}° to {last:.6g}°",
        f"Geometry: {geometry!r}",
        f"Grid: {grid.shape}, voxel size {grid.voxel_size}",
        *estimate_lines(scan.estimates),
    ]
