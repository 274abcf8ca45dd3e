"""Measured scans from a share of their views, beside svMBIR's best setting; and the disc's cupping.

There is no truth, so each image is compared with FBP of the views that it was not given. Rings
and cupping are in both shares, so the difference's radial profile is taken out, and each method is
first brought to the reference's scale. VARDGPU_TEST_DATA names the folder of scans.
"""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
from common import Cells, arguments, by_release, race, table
from matplotlib.figure import Figure
from measured import binned_helsinki, helsinki
from peers import best_on_lattice, svmbir_reconstruction

import vardgpu as vg
from vardgpu._geometry.base import selected
from vardgpu._types import Host


def scans(data: Path) -> dict[str, tuple[vg.Scan, vg.Grid, int]]:
    """Each with its grid, and the step between the views that are used."""
    tooth = vg.load(data / "aps_tooth/tooth.h5", bin=2)
    stack = vg.load(data / "dls_tiff_stack", rows="80")
    return {
        "tooth, binned by 2": (tooth, tooth.geometry.default_grid(), 4),
        "dls_tiff_stack, row 80": (stack, stack.geometry.default_grid(), 3),
        "Helsinki disc, binned by 2": (*binned_helsinki(data), 12),
    }


def part(scan: vg.Scan, views: Host) -> vg.Scan:
    flat = np.broadcast_to(scan.flat, scan.geometry.shape)
    return vg.Scan(scan.counts[views], flat[views], selected(scan.geometry, views))


def score(image: Host, reference: Host) -> float:
    """NRMSE in per cent, within 90% of the field's radius."""
    image, reference = image.squeeze(), reference.squeeze()
    radius = np.hypot(*vg.Grid(image.shape).coordinates())
    inside = radius < 0.45 * len(image)
    rings, image, reference = np.round(radius[inside]).astype(int), image[inside], reference[inside]
    size = np.linalg.norm(reference)
    image, reference = (
        x - (np.bincount(rings, x) / np.maximum(np.bincount(rings), 1))[rings]
        for x in (image * reference.sum() / image.sum(), reference)
    )
    return float(100 * np.linalg.norm(image - reference) / size)


def straightened(scan: vg.Scan, curve: float) -> vg.Scan:
    lines = np.log(scan.flat / scan.counts)
    return vg.Scan(scan.flat * np.exp(-np.expm1(curve * lines) / curve), scan.flat, scan.geometry)


def svmbirs_best(scan: vg.Scan, grid: vg.Grid, reference: Host, quick: bool) -> dict[str, Any]:
    def run(sharpness: int, snr: int) -> Host:
        return svmbir_reconstruction(scan, grid, sharpness=sharpness, snr_db=30 + 4 * snr)

    error, setting = best_on_lattice(
        lambda *at: score(run(*at), reference), (0, 0), 0 if quick else 5
    )
    return {"error": error, "image": run(*setting).squeeze().round(6).tolist()}


def cupping(image: Host, solid: Host) -> float:
    """Per cent by which the solid is less dense near its middle than near its rim."""
    depth = scipy.ndimage.distance_transform_edt(scipy.ndimage.binary_fill_holes(solid))
    clear, depth = scipy.ndimage.binary_erosion(solid, iterations=6), depth / depth.max()
    return float(
        100 * (1 - image[clear & (depth > 0.7)].mean() / image[clear & (depth < 0.15)].mean())
    )


def missing_angles(data: Path, full: Host, degrees: int, device: str) -> list[Any]:
    scan, grid, solid = helsinki(data, slice(0, 2 * degrees + 1))
    result = vg.reconstruct(scan, grid, device=device)
    held = np.abs(result.mean - full) <= 1.96 * result.std
    return [
        f"{degrees}°",
        result.passes,
        float(100 * held[solid].mean()),
        float(100 * np.median(result.std[solid] / full[solid])),
    ]


def timed(
    scan: vg.Scan, grid: vg.Grid, device: str, release: str | None
) -> tuple[vg.Result, float]:
    """The defaults' result, and its whole time a pass over the release's."""
    run = functools.partial(vg.reconstruct, scan, grid, device=device)
    result = run()
    if not release:
        return result, np.nan
    ratios = []
    for _ in range(5):
        old, seconds = by_release(release, scan, grid)
        ratios.append(race({"ours": run}, 1)["ours"] / result.passes / (seconds / old.passes))
    return result, float(np.median(ratios))


def main() -> None:
    options = arguments(__doc__).parse_args()
    data, device = Path(os.environ["VARDGPU_TEST_DATA"]), options.device
    kept, rows = Cells(options.output, "shares", options.quick), []
    figure = Figure(figsize=(15, 15), layout="constrained")
    for (name, (scan, grid, step)), row in zip(
        scans(data).items(), figure.subplots(3, 3), strict=True
    ):
        used = np.arange(len(scan.counts)) % step == 0
        few = part(scan, used)
        result, cost = timed(few, grid, device, options.release)
        trials = {name: (scan, result)}
        if curve := result.estimates["hardening"]:
            # The reference is cupped too, so it is fair to one that leaves the cupping; and to one
            # that removes it, once the reference and svMBIR are given the same curve.
            trials = {
                f"{name}, hardening=0": (
                    scan,
                    vg.reconstruct(few, grid, device=device, hardening=0),
                ),
                f"{name}, our curve for all": (straightened(scan, curve), result),
            }
        for label, (given, ours) in trials.items():
            reference = vg.reconstruct(part(given, ~used), grid, method="fbp", device=device).mean
            search = functools.partial(
                svmbirs_best, part(given, used), grid, reference, options.quick
            )
            peer = kept.get(label, search)
            errors = score(ours.mean, reference), peer["error"]
            rows.append([label, f"1/{step}", *errors, ours.passes, cost])
        images = {
            "FBP of the other views": reference,
            "defaults": result.mean,
            "svMBIR's best": np.array(peer["image"]),
        }
        for axes, (title, image) in zip(row, images.items(), strict=True):
            axes.imshow(image.squeeze(), cmap="gray", vmin=0, vmax=1.1 * np.quantile(image, 0.999))
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(kept.stem.with_suffix(".png"), dpi=70)
    print(
        table(
            ["scan", "views", "ours, %", "svMBIR's best, %", "passes", "a pass over the release's"],
            rows,
        ),
        flush=True,
    )
    if options.quick:
        return
    scan, grid, solid = helsinki(data, slice(720))
    full, plain = (
        vg.reconstruct(scan, grid, device=device, **extra) for extra in ({}, {"method": "fbp"})
    )
    row = [
        "Helsinki disc",
        cupping(full.mean, solid),
        cupping(plain.mean, solid),
        full.estimates["hardening"],
        full.passes,
    ]
    print(table(["scan", "cupping, %", "by FBP", "b", "passes"], [row]))
    rows = [missing_angles(data, full.mean, degrees, device) for degrees in (90, 60)]
    print(
        table(["Helsinki disc over", "passes", "solid within 1.96 std, %", "median std, %"], rows)
    )


if __name__ == "__main__":
    main()
