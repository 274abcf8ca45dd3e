"""A trial made real: its truth, and its counts as arrays or as a camera's raw file."""

import dataclasses
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.ndimage
import scipy.optimize
from numpy.random import Generator

import vardgpu as vg

from .drawing import Array
from .faults import FAULTS, Exposure, log_uniform
from .plan import Trial, find, stream
from .projection import simulated

MAGNIFICATION = 2.0


@dataclass
class Case:
    """Images have the grid's shape."""

    trial: Trial
    grid: vg.Grid
    truth: Array  # voxel means
    feature: Array | None  # the truth, less the truth without its thin or faint feature
    transmission: Array  # (view, row, column), with no noise and a perfect detector
    exposure: Exposure

    @property
    def geometry(self) -> Any:
        """The true one."""
        return self._geometry(self.trial.setup.angles)

    def scan(self, **load_options: Any) -> vg.Scan:
        """The same counts at each call. The options are `vg.load`'s, and arrays ignore them."""
        if self.trial.file:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "scan.h5")
                return vg.load(path, **{**self.write(path), **load_options})
        geometry, scale = (
            self._geometry(self.exposure.angles, stated=True),
            self.exposure.gain_error,
        )
        expected = self.trial.flux * self.transmission * self.exposure.response
        counts = scale * self._detected(expected, self._noise()).reshape(geometry.shape)
        return vg.Scan(counts.astype(np.float32), scale * self.trial.flux, geometry)

    def write(self, path: Path) -> dict[str, Any]:
        """Writes raw Data Exchange. Returns the options that `vg.load` must be told."""
        random, exposure = self._noise(), self.exposure
        rows, columns = frame = self.transmission.shape[1:]
        across, up = np.linspace(-1, 1, columns), (np.arange(rows)[:, None] - rows / 2) / columns
        fall = random.uniform(0.05, 0.3) * ((across - random.uniform(-0.3, 0.3)) ** 2 + 4 * up**2)
        beam = self.trial.flux * np.exp(-fall) * random.normal(1, 0.02, frame)
        gain = min(log_uniform(random, 1, 8), 45000 / beam.max())
        dark = random.uniform(80, 400) + random.normal(0, 2, frame)
        read_noise = random.uniform(0.7, 2.5)
        flats, darks = random.integers(10, 21), random.integers(4, 11)
        light = {
            "data": beam * self.transmission * exposure.response,
            "data_white": beam * exposure.flat_response * np.ones((flats, 1, 1)),
            "data_dark": np.zeros((darks, *frame)),
        }
        with h5py.File(path, "w") as file:
            for name, expected in list(light.items())[: 2 + exposure.darks]:
                levels = random.normal(gain * self._detected(expected, random) + dark, read_noise)
                file[f"exchange/{name}"] = levels.round().clip(0, 65535).astype(np.uint16)
            file["exchange/theta"] = np.degrees(exposure.angles)
            file["exchange/theta"].attrs["units"] = "degrees"
        told = {} if exposure.said_parallel else self._distances()
        if told:
            told["beam"] = self.trial.setup.beam
        if exposure.center_error:
            told["center"] = self.trial.setup.center + exposure.center_error
        if exposure.gain_error != 1:
            told["gain"] = gain / exposure.gain_error
        return told

    def _noise(self) -> Generator:
        return stream(self.trial.setup.seed, self.trial.name, "noise")

    def _detected(self, expected: Array, random: Generator) -> Array:
        photons, blur = random.poisson(expected).astype(float), self.exposure.blur
        return scipy.ndimage.gaussian_filter(photons, (0, blur, blur), mode="nearest")

    def _distances(self) -> dict[str, Any]:
        if not (source := self.trial.setup.source):
            return {}
        return {
            "pixel_size": MAGNIFICATION,
            "source_distance": source,
            "detector_distance": (MAGNIFICATION - 1) * source,
        }

    def _geometry(self, angles: Array, stated: bool = False) -> Any:
        setup = self.trial.setup
        centre = setup.center + stated * self.exposure.center_error
        if stated and self.exposure.said_parallel:
            setup = dataclasses.replace(setup, beam="parallel")
        scanner = {"parallel": vg.ParallelBeam, "fan": vg.FanBeam, "cone": vg.ConeBeam}[setup.beam]
        detector = {"columns": setup.columns, "rows": setup.rows if setup.rows > 1 else None}
        sizes = {} if setup.beam == "parallel" else self._distances()
        if setup.beam == "fan":  # its rows are slices, and are not magnified
            sizes["pixel_size"] = (1.0, MAGNIFICATION)
        return scanner(angles, center=centre, **detector, **sizes)


def build(trial: Trial | str, cache: Path | str | None = None, seed: int = 0) -> Case:
    """`trial` may be a name, which `seed` goes with. `cache` is a folder for the projections."""
    trial = find(trial, seed) if isinstance(trial, str) else trial
    setup = trial.setup
    made = simulated(setup, Path(cache) if cache else None)
    frame = (setup.rows, setup.columns)
    exposure = Exposure(np.ones((setup.views, *frame)), np.ones(frame), setup.angles)
    FAULTS[trial.fault](exposure, stream(setup.seed, trial.name, "fault"))

    def transmitted(lines: Any) -> Any:
        return sum(float(share) * np.exp(-float(mu) * lines) for share, mu in exposure.spectrum)

    longest = scipy.optimize.brentq(lambda line: transmitted(line) - 1 + trial.absorption, 0, 100)
    scale = longest / float(made["lines"].mean(axis=(2, 4)).max())
    transmission = transmitted(scale * made["lines"]).mean(axis=(2, 4), dtype=float)
    for view, shift in enumerate(() if exposure.shifts is None else exposure.shifts):
        transmission[view] = scipy.ndimage.shift(
            transmission[view], (0, shift), order=1, mode="nearest"
        )
    grid = vg.Grid((setup.rows,) * (setup.rows > 1) + (setup.columns,) * 2)
    truth, feature = (scale * made[name].reshape(grid.shape) for name in ("truth", "feature"))
    marked = np.abs(feature).max() > 1e-3 * truth.max()
    return Case(trial, grid, truth, feature if marked else None, transmission, exposure)
