"""Whether parts of a measured scan's views give the image that the whole gives.

Each part is loaded by itself, so the preparation's choices are tried too. VARDGPU_TEST_DATA names
the folder of scans.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.ndimage
from common import arguments, table
from matplotlib.figure import Figure
from measured import thorax
from shares import part

import vardgpu as vg
from vardgpu._report.text import result_lines

PARTS = {"even": "0::2", "odd": "1::2", "a third": "0::3", "a fifth": "0::5"}
Loader = Callable[[str], tuple[vg.Scan, vg.Grid | None]]


def scans(data: Path) -> dict[str, Loader]:
    """Each takes the views, as start:stop:step."""

    def file(name: str, first: int = 0, stop: int | str = "", **options: object) -> Loader:
        def load(views: str) -> tuple[vg.Scan, None]:
            start, _, step = views.split(":")
            chosen = f"{first + int(start)}:{stop}:{step}"
            return vg.load(data / name, views=chosen, **options), None

        return load

    def counted(views: str) -> tuple[vg.Scan, vg.Grid]:
        scan, grid = thorax(data)
        start, _, step = views.split(":")
        return part(scan, np.arange(int(start), len(scan.counts), int(step))), grid

    def only(folder: str, pattern: str) -> str:
        return str(min((data / folder).glob(pattern)).relative_to(data))

    dendrites = {"angles": data / "dls_dendrites/angles.txt", "angle_unit": "radians", "bin": 2}
    golden = data / "imat_rods/golden_angles.txt"
    return {
        "tooth": file("aps_tooth/tooth.h5", bin=2),
        "thorax": counted,
        "dls_tiff_stack": file("dls_tiff_stack", rows="80:82"),
        "Helsinki disc": file("htc2022/htc2022_ta_full.mat", bin=2),
        "quail": file(only("helsinki_quail", "*.mat"), bin=2),
        "dendrites": file(only("dls_dendrites", "*.tif"), **dendrites),
        "psi_wood": file(only("psi_wood", "*.tif"), angles="0:360:inclusive"),
        "psi_tube": file(only("psi_tube", "*.tif"), 20, 380, angles="0:750", center=578.5, bin=4),
        "imat_rods": file(only("imat_rods", "*.tif"), angles=golden, bin=2),
    }


def compared(part: vg.Result, whole: vg.Result) -> tuple[float, float]:
    """In per cent, over the whole's solid: the part's mean above the whole's, and where the two
    agree within their joint bars."""
    smooth = scipy.ndimage.gaussian_filter(whole.mean, 2)
    solid = smooth > 0.1 * np.quantile(smooth, 0.99)
    agree = np.abs(part.mean - whole.mean) <= 1.96 * np.hypot(part.std, whole.std)
    level = part.mean[solid].mean() / whole.mean[solid].mean() - 1
    return float(100 * level), float(100 * agree[solid].mean())


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--scans", nargs="*", help="some of them, by name")
    options = parser.parse_args()
    loaders = scans(Path(os.environ["VARDGPU_TEST_DATA"]))
    names = options.scans or (["thorax"] if options.quick else list(loaders))
    figure, rows = Figure(figsize=(15, 5 * len(names)), layout="constrained"), []
    for name, panels in zip(names, figure.subplots(len(names), 3, squeeze=False), strict=True):
        scan, grid = loaders[name]("0::1")
        whole = vg.reconstruct(scan, grid, device=options.device)
        parts = [
            vg.reconstruct(loaders[name](views)[0], whole.grid, device=options.device)
            for views in PARTS.values()
        ]
        curves = [result.estimates["hardening"] for result in (whole, *parts)]
        levels, agreeing = zip(*(compared(result, whole) for result in parts), strict=True)
        rows.append([name, whole.passes, *levels, f"{min(curves):g} to {max(curves):g}"])
        rows[-1] += [min(agreeing), 100 * whole.estimates["error"]]
        print(name, *result_lines(whole), *scan.estimates.get("notes", ()), sep="\n  ", flush=True)
        images = {
            f"{name}, FBP": vg.reconstruct(scan, whole.grid, method="fbp", filter="cosine").mean,
            "defaults": whole.mean,
            "from a fifth of the views": parts[-1].mean,
        }
        for axes, (title, image) in zip(panels, images.items(), strict=True):
            top = 1.1 * np.quantile(image, 0.99)
            axes.imshow(image.reshape(-1, *image.shape[-2:])[0], cmap="gray", vmin=0, vmax=top)
            axes.set(title=title, xticks=[], yticks=[])
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "steadiness.png", dpi=90)
    header = ["scan", "passes", *(f"{name}, %" for name in PARTS), "b"]
    print(table([*header, "least agreement, %", "stated error, %"], rows))


if __name__ == "__main__":
    main()
