"""Faint inserts: the contrast that is kept, whether std holds them, and the detection limit.

A disc holds inserts whose mean in FBP is 5 to 12 times its own noise. Our constants were chosen on
seeds 0 and 1.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal
from common import arguments, binned, table
from matplotlib.figure import Figure
from peers import svmbir_reconstruction

import vardgpu as vg
from vardgpu._types import Host

RADII = (2, 3, 4, 6, 8)
PITCH = 34  # voxels between inserts


@dataclass
class Disc:
    """A disc, or a cylinder of `rows` slices in a stack or a cone, with round inserts."""

    side: int
    photons: float
    rows: int | None = None
    cone: bool = False

    def __post_init__(self) -> None:
        views, depth = 5 * self.side // 4, [self.rows] * bool(self.rows)
        self.geometry: Any = vg.ParallelBeam(
            np.arange(views) * np.pi / views, columns=self.side, rows=self.rows
        )
        if self.cone:
            lengths = {"source_distance": 4 * self.side, "detector_distance": 0, "pixel_size": 1}
            self.geometry = vg.ConeBeam(
                2 * self.geometry.angles, columns=self.side, rows=self.rows, **lengths
            )
        self.grid = vg.Grid((*depth, self.side, self.side))
        self.level, self.radius = 2.26 / self.side, 0.443 * self.side
        self.fine = vg.Grid((*depth, 2 * self.side, 2 * self.side), [1] * len(depth) + [0.5, 0.5])
        self.body = (
            self.level
            * (np.hypot(*self.fine.coordinates()[-2:]) < self.radius)
            * np.ones(self.fine.shape)
        )
        self.plain = np.broadcast_to(
            np.hypot(*self.grid.coordinates()[-2:]) < self.radius - 10, self.grid.shape
        )
        if self.cone:
            self.plain = self.plain & (np.abs(self.grid.coordinates()[0]) < self.rows / 2 - 4)
        self.noise = self.fbp(self.scan(self.body, 99)) - self.fbp(self.scan(self.body, 0, 1e12))

    def scan(self, image: Host, seed: int, photons: float = 0) -> vg.Scan:
        lines = vg.Projector(self.geometry, self.fine, "cpu", detector_width=True).forward(image)
        photons = photons or self.photons
        return vg.Scan(
            np.random.default_rng(seed).poisson(photons * np.exp(-lines.astype(float))),
            photons,
            self.geometry,
        )

    def fbp(self, scan: vg.Scan) -> Host:
        return vg.reconstruct(scan, self.grid, method="fbp", device="cpu").mean

    def distance(self, grid: vg.Grid, y: float, x: float) -> Host:
        *z, ys, xs = grid.coordinates()
        return np.sqrt((ys - y) ** 2 + (xs - x) ** 2 + sum(k**2 for k in z))

    def sigma(self, radius: float) -> float:
        """The noise of an insert's mean in FBP."""
        shape = self.distance(self.grid, 0.5, 0.5) < radius
        means = scipy.signal.fftconvolve(self.noise, shape / shape.sum(), "same")
        middle = (self.rows // 2,) if self.rows else ...
        return float(means[middle][self.plain[middle]].std())

    def with_inserts(
        self, seed: int, contrast: Any
    ) -> tuple[vg.Scan, Host, list[tuple[int, Host]]]:
        """`contrast(radius, random)` is each insert's. Also gives their radii and distances."""
        random, image, inserts = np.random.default_rng(seed), self.body.copy(), []
        count = max(int(1.6 * self.radius / PITCH), 1)
        places = itertools.product(PITCH * (np.arange(count) - (count - 1) / 2), repeat=2)
        for k, place in enumerate(p for p in places if np.hypot(*p) < self.radius - 18):
            radius, (y, x) = RADII[(k + seed) % len(RADII)], place + random.uniform(-3, 3, 2)
            image += (
                random.choice([-1, 1])
                * contrast(radius, random)
                * (self.distance(self.fine, y, x) < radius)
            )
            inserts.append((radius, self.distance(self.grid, y, x)))
        truth = np.array([binned(plane, 2) for plane in image.reshape(-1, *image.shape[-2:])])
        return self.scan(image, seed), truth.reshape(self.grid.shape), inserts

    def kept(self, image: Host, truth: Host, inside: Host) -> float:
        return float((image[inside].mean() - self.level) / (truth[inside].mean() - self.level))


def trial(disc: Disc, seed: int, device: str, peer: bool) -> tuple[list[list[float]], list[float]]:
    """By insert: radius, coverage, and contrast kept by us, FBP and svMBIR. Then the noise."""
    scan, truth, inserts = disc.with_inserts(
        seed, lambda r, random: random.uniform(5, 12) * disc.sigma(r)
    )
    result = vg.reconstruct(scan, disc.grid, device=device)
    images = [
        result.mean,
        disc.fbp(scan),
        svmbir_reconstruction(scan, disc.grid) if peer else np.nan * truth,
    ]
    held = np.abs(result.mean - truth) <= 1.96 * result.std
    rows = [
        [r, held[d < r].mean(), *(disc.kept(x, truth, d < r) for x in images)] for r, d in inserts
    ]
    plain = disc.plain & np.all([d > r + 5 for r, d in inserts], axis=0)
    noise = disc.noise[disc.plain].std()
    return rows, [(result.mean - truth)[plain].std() / noise, np.median(result.std[plain]) / noise]


def blank_and_limit(disc: Disc, seed: int, device: str) -> tuple[list[bool], list[bool]]:
    """Whether each slice of a blank shows a feature, and each insert at the limit is found."""
    blank = vg.reconstruct(disc.scan(disc.body, seed), disc.grid, device=device)
    smooth = scipy.ndimage.gaussian_filter(blank.mean, 1) - disc.level
    excess = (np.abs(smooth) > blank.detection_limit(4) / 2) & disc.plain
    slices = disc.plain.any(axis=(-2, -1))
    invented = np.atleast_1d(excess.any(axis=(-2, -1)))[np.atleast_1d(slices)].tolist()
    invented = invented if disc.rows else [invented[0] or blank.estimates["features"]]
    scan, truth, inserts = disc.with_inserts(seed, lambda r, _: blank.detection_limit(2 * r))
    image = vg.reconstruct(scan, disc.grid, device=device).mean
    return invented, [disc.kept(image, truth, d < r) > 0.5 for r, d in inserts]


def main() -> None:
    options = arguments(__doc__).parse_args()
    side, seeds = (64, [10]) if options.quick else (192, range(10, 14))
    groups = {"slices": [Disc(side, 1e4), Disc(side, 1e5)]}
    if not options.quick:
        groups |= {"a stack": [Disc(112, 1e4, 24)], "a cone": [Disc(112, 1e4, 28, cone=True)]}
    rows, figure = [], Figure(figsize=(5.5, 3.6), layout="constrained")
    for name, discs in groups.items():
        peer = name == "slices" and not options.quick
        runs = [(disc, seed) for disc in discs for seed in seeds[: 4 if name == "slices" else 2]]
        trials = [trial(*run, options.device, peer) for run in runs]
        inserts, noise = (
            np.concatenate([t[0] for t in trials]),
            np.mean([t[1] for t in trials], axis=0),
        )
        blanks = [
            blank_and_limit(*run, options.device) for run in runs[:: 1 if name == "slices" else 2]
        ]
        found = np.concatenate([b[1] for b in blanks])
        rows.append(
            [name, len(inserts), *(100 * inserts[:, 1:].mean(axis=0)).tolist(), *noise.tolist()]
        )
        rows[-1] += [
            f"{sum(sum(b[0]) for b in blanks)} of {sum(len(b[0]) for b in blanks)}",
            f"{found.sum()} of {len(found)}",
        ]
        if name == "slices":
            axes, radii = figure.subplots(), np.unique(inserts[:, 0])
            for column, label in enumerate(("vardgpu", "FBP", "svMBIR, defaults"), 2):
                axes.plot(
                    radii,
                    [100 * inserts[inserts[:, 0] == r, column].mean() for r in radii],
                    "o-",
                    label=label,
                )
            axes.set(xlabel="radius, voxels", ylabel="contrast kept, %", ylim=(0, 110))
            axes.legend(frameon=False)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "contrast.png", dpi=90)
    header = [
        "",
        "inserts",
        "within 1.96 std, %",
        "contrast kept, %",
        "by FBP",
        "by svMBIR",
        "noise / FBP's",
    ]
    print(
        table(
            [*header, "std / FBP's noise", "blank slices with a feature", "found at the limit"],
            rows,
        )
    )


if __name__ == "__main__":
    main()
