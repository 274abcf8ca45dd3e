"""The scanner's terms in detail: how much of a ring is left, and how well hardening is undone."""

import numpy as np
import scipy.ndimage
from common import arguments, binned, nrmse, table
from trial.faults import ALUMINIUM, KEV, PMMA

import vardgpu as vg
from vardgpu._types import Host


class Bench:
    """A parallel beam, and objects on a grid twice as fine."""

    def __init__(self, side: int, views: int, seed: int = 3) -> None:
        self.side, self.random = side, np.random.default_rng(seed)
        self.geometry = vg.ParallelBeam(np.arange(views) * np.pi / views, columns=side)
        self.fine = vg.Grid((2 * side, 2 * side), 0.5)
        self.y, self.x = (axis / side for axis in self.fine.coordinates())
        self.inserts = 5 / side * vg.phantom(self.fine, "inserts", seed=seed)

    def lines(self, image: Host) -> Host:
        return vg.Projector(self.geometry, self.fine, "cpu", detector_width=True).forward(image)

    def counts(self, transmission: Host, photons: float) -> Host:
        return self.random.poisson(photons * transmission).astype(np.float32)

    def scan(self, counts: Host, photons: float) -> vg.Scan:
        return vg.Scan(counts, photons, self.geometry)

    def gains(self, width: float) -> Host:
        """(column,), with errors of 1% that are `width` columns wide."""
        errors = scipy.ndimage.gaussian_filter1d(self.random.normal(size=self.side), width / 2.355)
        return 1 + 0.01 * (errors - errors.mean()) / errors.std()

    def hardened(self, materials: list[tuple[Host, Host]], width: float) -> tuple[Host, Host]:
        """The transmission of a 90 kV beam behind 1 mm of aluminium, and the attenuation that the
        beam meets as it enters. The grid is `width` cm across."""
        energies = np.arange(20, 90, 2.0)
        curves = [
            np.exp(np.interp(np.log(energies), np.log(KEV), np.log(mu)))
            for mu in (ALUMINIUM, *(m for _, m in materials))
        ]
        spectrum = (90 - energies) / energies * np.exp(-0.1 * curves[0])
        spectrum /= spectrum.sum()
        shapes = [shape * width / self.side for shape, _ in materials]
        lines = sum(
            self.lines(shape)[..., None] * mu for shape, mu in zip(shapes, curves[1:], strict=True)
        )
        truth = sum(shape * (spectrum @ mu) for shape, mu in zip(shapes, curves[1:], strict=True))
        return np.exp(-lines) @ spectrum, binned(truth, 2)


def ring_size(image: Host, clean: Host) -> float:
    """The root-mean-square of what two images differ by along half circles about the axis."""
    y, x = vg.Grid(image.shape).coordinates()
    rings = (2 * np.round(2 * np.hypot(x, y)) + (y > 0)).astype(int).ravel()
    means = np.bincount(rings, (image - clean).ravel()) / np.maximum(np.bincount(rings), 1)
    return float(np.sqrt(np.mean(means[rings] ** 2)))


def rings(bench: Bench, device: str) -> str:
    rows = []
    for name, width, photons in (
        ("narrow", 0.5, 1e4),
        ("narrow", 0.5, 1e5),
        ("8 columns wide", 8, 1e4),
        ("8 columns wide", 8, 1e5),
    ):
        counts, gains = (
            bench.counts(np.exp(-bench.lines(bench.inserts)), photons),
            bench.gains(width),
        )
        sizes = []
        for options in ({}, {"stripes": 0}, {"method": "fbp"}):
            faulty, clean = (
                vg.reconstruct(bench.scan(counts * g, photons), device=device, **options)
                for g in (gains, 1)
            )
            sizes.append(ring_size(faulty.mean, clean.mean))
        # Free offsets take up noise too, even on a perfect detector.
        freed, plain = (
            vg.reconstruct(bench.scan(counts, photons), device=device, stripes=s) for s in (0.01, 0)
        )
        floor = ring_size(freed.mean, plain.mean) / sizes[1]
        rows.append([f"{name}, η = {photons:.0e}", sizes[0] / sizes[1], floor, sizes[0] / sizes[2]])
    header = ["1% gain errors", "rings over those with stripes=0", "by noise alone", "over FBP's"]
    text = table(header, rows)
    radius = np.hypot(bench.x, bench.y)
    tube, kept = (radius > 0.2) & (radius < 0.225), []
    wall, core = binned(tube, 2) >= binned(tube, 2).max(), binned(radius < 0.17, 2) == 1
    for around, contrast in ((0, 4), (1, 2), (1, 0.5)):
        image = (around * (radius < 0.42) + contrast * tube) / bench.side
        counts = bench.counts(np.exp(-bench.lines(image)), 1e4) * bench.gains(0.5)
        found = vg.reconstruct(bench.scan(counts, 1e4), device=device).mean * bench.side
        peak = float(bench.lines(contrast * tube / bench.side).max())
        share = float(100 * (found[wall].mean() - found[core].mean()) / contrast)
        kept.append([f"in {'a rod' if around else 'air'}", peak, share])
    return (
        text
        + "\n"
        + table(["a tube on the axis", "its longest line integral", "contrast kept, %"], kept)
    )


def hardening(bench: Bench, device: str) -> str:
    body = np.hypot(bench.x - 0.02, bench.y / 0.9) < 0.42
    holes = (np.hypot(bench.x - 0.15, bench.y - 0.1) < 0.07) | (
        np.hypot(bench.x + 0.2, bench.y + 0.05) < 0.05
    )
    cases = {
        "PMMA, 6 cm": ([(1.0 * (body & ~holes), PMMA)], 7.0),
        "aluminium, 2 cm": ([(1.0 * (body & ~holes), ALUMINIUM)], 2.4),
        "aluminium rods in PMMA": ([(1.0 * (body & ~holes), PMMA), (1.0 * holes, ALUMINIUM)], 4.0),
    }
    rows = []
    for name, case in cases.items():
        transmission, truth = bench.hardened(*case)
        scan = bench.scan(bench.counts(transmission, 1e5), 1e5)
        results = [
            vg.reconstruct(scan, device=device, **options) for options in ({}, {"hardening": 0})
        ]
        scaled = [r.mean * np.sum(r.mean * truth) / np.sum(r.mean**2) for r in results]
        rows.append(
            [
                name,
                results[0].estimates["hardening"],
                *(nrmse(x, truth) for x in [r.mean for r in results] + scaled),
            ]
        )
    return table(
        ["object", "b", "defaults, %", "hardening=0, %", "both at their best scale", ""], rows
    )


def main() -> None:
    options = arguments(__doc__).parse_args()
    bench = Bench(32, 32) if options.quick else Bench(128, 192)
    print(rings(bench, options.device), flush=True)
    print(hardening(bench, options.device), flush=True)


if __name__ == "__main__":
    main()
