"""The paper's pictures: objective curves, the γ and std maps, and the few-view experiment."""

from typing import Any

import numpy as np
from common import WATER, nrmse, paper_experiment, table
from matplotlib.figure import Figure

import vardgpu as vg

CURVES = ("VARD-O", "VARD-C", "MLE", "MAP β=1e6 δ=1e-4", "ℓ2-O ε=1e-6")


def objective_curves(cells: dict[str, Any], path: str) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, cell in cells.items():
        if name.startswith(tuple(f"{curve}, η=1e+05" for curve in CURVES)) and name.endswith("256"):
            above = np.array(cell["objective"][:-1]) - cell["objective"][-1]
            axes.loglog(cell["objective_passes"][:-1], above, label=name.removesuffix(", 256"))
    axes.set(xlabel="passes", ylabel="objective above its last value")
    axes.legend()
    figure.savefig(path, dpi=90)


def _show(path: str, rows: list[dict[str, tuple[Any, float | None, float | None]]]) -> None:
    figure = Figure(figsize=(3.6 * len(rows[0]), 3.1 * len(rows)), layout="constrained")
    for line, row in zip(
        figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True
    ):
        for axes, (title, (image, low, high)) in zip(line, row.items(), strict=True):
            figure.colorbar(axes.imshow(image, cmap="gray", vmin=low, vmax=high))
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def maps(quick: bool, device: str, path: str) -> None:
    scan, grid, _ = paper_experiment(1e5, 32 if quick else 256)
    result = vg.reconstruct(scan, grid, strength=1, device=device)
    row = {
        "VARD-O mean": (result.mean / WATER, 0.15, 0.35),
        "√γ": (np.sqrt(result.gamma) / WATER, 0, 0.2),
        "std": (result.std / WATER, 0, None),
    }
    _show(path, [row])  # type: ignore[list-item]


def few_views(quick: bool, device: str, path: str) -> str:
    """Letters in the paper's laboratory scanner, from 1/8 and 1/16 of 360 views."""
    side, columns = (32, 100) if quick else (128, 1573)
    grid, fine = vg.Grid((side, side), 116 / side), vg.Grid((4 * side, 4 * side), 29 / side)
    letters = 1.458 * vg.phantom(fine, "letters")
    truth = letters.reshape(side, 4, side, 4).mean(axis=(1, 3))
    pictures: list[dict[str, Any]] = []
    rows = []
    for step in (8, 16):
        geometry = vg.FanBeam(
            np.deg2rad(np.arange(0, 360, step)),
            columns=columns,
            pixel_size=190 / columns,
            source_distance=484.6,
            detector_distance=290.2,
        )
        scan = vg.simulate(WATER * letters, geometry, fine, photons=1e4, device=device)
        vard = vg.reconstruct(scan, grid, prior="identity", strength=1, device=device)
        fbp = vg.reconstruct(scan, grid, method="fbp", filter="hann", device=device)
        rows.append([f"1/{step}", nrmse(vard.mean / WATER, truth), nrmse(fbp.mean / WATER, truth)])
        pictures.append(
            {
                f"VARD, 1/{step} of the views": (vard.mean / WATER, 0, 1.6),
                "its std": (vard.std / WATER, 0, None),
                "FBP": (fbp.mean / WATER, 0, 1.6),
            }
        )
    _show(path, pictures)
    return table(["views", "VARD, identity prior, %", "FBP (Hann), %"], rows)
