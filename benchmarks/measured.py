"""Figures from measured scans: held-out views, rings, and the Helsinki segmentation.

VARDGPU_TEST_DATA names the folder of scans; docs/benchmarks.md lists and credits them.
"""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.ndimage
from common import arguments, by_release, table
from matplotlib.figure import Figure

import vardgpu as vg
from vardgpu._geometry.base import selected
from vardgpu._types import Host

DISC, SPARE = 70.0, 1.0  # mm: the Helsinki disc's diameter, and what a mask adds to it
HARDENING = 0.39  # as learned from its full turn
SHADOW = 0.05  # of the longest line integral


def thorax(data: Path) -> tuple[vg.Scan, vg.Grid]:
    """Lengths in cm."""
    counts, blank = (
        scipy.io.loadmat(data / f"umich_pet_transmission/phan,{name}.mat")["test"].T
        for name in ("trans", "blank")
    )
    geometry = vg.ParallelBeam(
        np.deg2rad(-15 + np.arange(192) * 180 / 192), columns=160, pixel_size=0.3375, center=80
    )
    return vg.Scan(counts, blank, geometry), vg.Grid((128, 128), 0.421875)


def helsinki(data: Path, views: slice = slice(0, 720, 24)) -> tuple[vg.Scan, vg.Grid, Host]:
    """By default 30 of the views; and the organisers' segmentation. The file has no flux."""
    lines = scipy.io.loadmat(data / "htc2022/htc2022_ta_full.mat", simplify_cells=True)[
        "CtDataFull"
    ]["sinogram"]
    air = np.diff(lines[:, :20], axis=0)
    photons = 2 / air.var()  # from the noise in air
    geometry = vg.FanBeam(
        np.deg2rad(np.arange(721)[views] / 2),
        columns=560,
        pixel_size=0.2,
        source_distance=410.66,
        detector_distance=553.74 - 410.66,
    )
    segmentation = scipy.io.loadmat(data / "htc2022/htc2022_ta_full_recon_fbp_seg.mat")[
        "reconFullFbpSeg"
    ]
    return (
        vg.Scan(photons * np.exp(-lines[views]), photons, geometry),
        vg.Grid((512, 512), 0.14832),
        segmentation > 0,
    )


def binned_helsinki(data: Path) -> tuple[vg.Scan, vg.Grid]:
    scan = helsinki(data, slice(720))[0]
    old: Any = scan.geometry
    distances = {"source_distance": old.source_distance, "detector_distance": old.detector_distance}
    geometry = vg.FanBeam(old.angles, columns=280, pixel_size=0.4, **distances)
    return vg.Scan(scan.counts.reshape(720, -1, 2).sum(axis=2), 2 * scan.flat, geometry), vg.Grid(
        (256, 256), 0.29664
    )


def circle_from_shadows(scan: vg.Scan, grid: vg.Grid, diameter: float) -> Host:
    """A mask round the point whose rays best meet the middles of a round object's shadows."""
    lines = np.log(scan.flat / scan.counts)
    shadow = lines > SHADOW * lines.max()
    ends = shadow.argmax(axis=1), shadow.shape[1] - 1 - shadow[:, ::-1].argmax(axis=1)
    source, detector, along = (scan.geometry.vectors[:, k : k + 2] for k in (0, 3, 6))
    sides = [detector + (end[:, None] - (shadow.shape[1] - 1) / 2) * along - source for end in ends]
    middle = sum(side / np.linalg.norm(side, axis=1, keepdims=True) for side in sides)
    normals = middle[:, ::-1] * [1, -1]
    centre = np.linalg.lstsq(normals, np.sum(normals * source, axis=1))[0]
    y, x = grid.coordinates()
    return np.hypot(x - centre[0], y - centre[1]) <= diameter / 2


def missing_angles(data: Path, device: str, path: Path) -> str:
    """The disc over a part of the turn, with and without what its owner knows of it."""
    (scan, grid), segmentation = binned_helsinki(data), helsinki(data)[2]
    options: dict[str, Any] = {"hardening": HARDENING, "device": device}
    full = vg.reconstruct(scan, grid, **options).mean
    material = float(np.median(full[circle_from_shadows(scan, grid, DISC)]))
    figure, rows = Figure((12, 8), layout="constrained"), []
    for degrees, panels in zip((90, 60, 30), figure.subplots(2, 3).T, strict=True):
        views = slice(2 * degrees + 1)
        part = vg.Scan(scan.counts[views], scan.flat, selected(scan.geometry, views))
        known = {"mask": circle_from_shadows(part, grid, DISC + SPARE), "max_attenuation": material}
        rows.append([f"{degrees}°"])
        for axes, given in zip(panels, ({}, known), strict=True):
            image = vg.reconstruct(part, grid, **options, **given).mean
            rows[-1].append(f"{matthews(image.repeat(2, 0).repeat(2, 1), segmentation):.3f}")
            axes.imshow(image, cmap="gray", vmin=0, vmax=1.3 * material)
            axes.set(title=f"{degrees}°" + ", mask and bound" * bool(given), xticks=[], yticks=[])
    figure.savefig(path, dpi=80)
    return table(["Helsinki, binned by 2: Matthews", "plain", "with a mask and a bound"], rows)


def matthews(image: Host, segmentation: Host) -> float:
    """Thresholds midway between the two classes' means, found from the image alone."""
    threshold = image.mean()
    for _ in range(30):
        threshold = (image[image > threshold].mean() + image[image <= threshold].mean()) / 2
    return float(np.corrcoef((image > threshold).ravel(), segmentation.ravel())[0, 1])


def unseen_view_errors(
    scan: vg.Scan, grid: vg.Grid | None, device: str, release: str | None = None
) -> dict[str, list[float]]:
    """Poisson deviance for each ray of every fifth view, which no method is given.

    The second figure leaves the offsets out of the prediction: an image that holds rings predicts
    the stripes by itself, and one without cannot.
    """
    geometry: Any = scan.geometry
    grid = grid or geometry.default_grid()
    unseen = np.arange(len(geometry.angles)) % 5 == 2
    flat = np.broadcast_to(scan.flat, geometry.shape)
    seen, held = (
        vg.Scan(scan.counts[views], flat[views], selected(geometry, views))
        for views in (~unseen, unseen)
    )
    present = held.flat > 0
    counts = held.counts[present].astype(float)
    methods: dict[str, Any] = {"defaults": {}, "strength=1": {"strength": 1}}
    methods["FBP, Hann"] = {"method": "fbp", "filter": "hann"}
    results = {k: vg.reconstruct(seen, grid, device=device, **v) for k, v in methods.items()}
    if release:
        results["release"] = by_release(release, seen, grid)[0]
    errors = {}
    for name, result in results.items():
        errors[name] = []
        for model in (result, dataclasses.replace(result, offsets=None)):
            mu = model.predict(held, device=device)[present].astype(float)
            errors[name].append(
                float(2 * np.mean(mu - counts + counts * np.log(np.maximum(counts, 1e-9) / mu)))
            )
    return errors


def speckle(image: Host) -> int:
    """Voxels more than half of soft tissue (0.086/cm) above the median around them."""
    return int(np.sum(image - scipy.ndimage.median_filter(image, 5) > 0.043))


def ring_strength(image: Host, inner: int, outer: int) -> float:
    """The roughness along the radius of an image's angular median.

    Half a turn makes half rings, so the two halves are measured apart and then pooled.
    """
    radius, middle = np.arange(inner, outer, 0.5)[:, None], (len(image) - 1) / 2
    rough = []
    for turn in (np.linspace(0, np.pi, 360), np.linspace(np.pi, 2 * np.pi, 360)):
        polar = scipy.ndimage.map_coordinates(
            image, [middle + radius * np.sin(turn), middle + radius * np.cos(turn)], order=1
        )
        rough.append(np.median(polar - scipy.ndimage.median_filter(polar, (21, 1)), axis=1))
    return float(np.sqrt(np.mean(np.square(rough))))


def draw_cover(scan: vg.Scan, grid: vg.Grid, device: str, path: Path) -> None:
    """The README's picture."""
    plain = vg.reconstruct(scan, grid, method="fbp", filter="hann", device=device)
    result, figure = (
        vg.reconstruct(scan, grid, device=device),
        Figure((11, 3.3), layout="compressed"),
    )
    top = float(np.quantile(result.mean, 0.99))
    panels = {
        f"FBP from {len(scan.counts)} views": (plain.mean, "gray", 1.1 * top),
        "vardgpu's mean": (result.mean, "gray", 1.1 * top),
        "and its std": (result.std, "magma", np.quantile(result.std, 0.999)),
    }
    for axes, (title, (image, colours, high)) in zip(
        figure.subplots(1, 3), panels.items(), strict=True
    ):
        figure.colorbar(axes.imshow(image, cmap=colours, vmin=0, vmax=high), label="1/mm")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main() -> None:
    options = arguments(__doc__).parse_args()
    data, device = Path(os.environ["VARDGPU_TEST_DATA"]), options.device
    options.output.mkdir(parents=True, exist_ok=True)
    tooth = data / "aps_tooth/tooth.h5"
    reading = {"bin": 4} if options.quick else {}
    scans = {"tooth": (vg.load(tooth, **reading), None), "thorax": thorax(data)}
    errors = {
        name: unseen_view_errors(*scan, device, options.release) for name, scan in scans.items()
    }
    text = table(
        ["unseen views' deviance", *errors["tooth"]],
        [
            [name, *("{:.3g} / {:.3g}".format(*pair) for pair in row.values())]
            for name, row in errors.items()
        ],
    )

    pictures, rows = {}, []
    for strength in (1, "auto"):
        image = vg.reconstruct(*thorax(data), strength=strength, device=device).mean
        pictures[f"thorax, strength={strength}"] = image, 0, 0.16
        rows.append([f"thorax, strength={strength}: speckled voxels", speckle(image)])
    for rings in (False, True):
        scan = vg.load(tooth, rings=rings, **reading)
        for method in ("fbp", "vard"):
            image = vg.reconstruct(scan, method=method, device=device).mean[0]
            pictures[f"tooth, {method}, rings={rings}"] = image, -5e-4, 1e-3
            rows.append(
                [
                    f"tooth, {method}, rings={rings}: ring strength",
                    ring_strength(image, 5, len(image) // 2 - 30),
                ]
            )
    if not options.quick:
        scan, grid, segmentation = helsinki(data)
        draw_cover(*helsinki(data, slice(0, 720, 12))[:2], device, options.output / "disc.png")
        for method in ("vard", "fbp"):
            result = vg.reconstruct(scan, grid, method=method, device=device)
            pictures[f"30 views, {method}"] = result.mean, 0, 0.05
            found = f"{matthews(result.mean, segmentation):.4f}, in {result.passes} passes"
            rows.append([f"Helsinki, 30 views, {method}: Matthews", found])
    text += "\n" + table(["measure", "value"], rows)
    if not options.quick:
        text += "\n" + missing_angles(data, device, options.output / "missing-angles.png")

    figure = Figure(figsize=(18, 9), layout="constrained")
    for axes, (title, (image, low, high)) in zip(
        figure.subplots(2, 4).flat, pictures.items(), strict=False
    ):
        axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.output / "measured.png", dpi=80)
    (options.output / "measured.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
