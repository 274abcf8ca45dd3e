"""What can be wrong with a scan. A fault is one function that alters an exposure, listed below."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.random import Generator

from .drawing import Array

KEV = np.array([20, 30, 40, 50, 60, 80, 100])
# Mass attenuation in cm²/g at those energies (NIST's tables), times the density.
PMMA = 1.19 * np.array([0.5714, 0.3032, 0.2350, 0.2074, 0.1924, 0.1751, 0.1641])
ALUMINIUM = 2.70 * np.array([3.441, 1.128, 0.5685, 0.3681, 0.2778, 0.2018, 0.1704])


@dataclass
class Exposure:
    """A sound scan, until a fault alters it."""

    response: Array  # (view, row, column): multiplies the views, and not the flats
    flat_response: Array  # (row, column): multiplies a file's flats
    angles: Array  # as they are stated
    # Each energy's share of the beam, and its attenuation over the mean.
    spectrum: tuple[tuple[float, float], ...] = ((1.0, 1.0),)
    blur: float = 0.0  # of the detected photons, in pixels
    gain_error: float = 1.0  # stated counts for each photon
    center_error: float = 0.0  # columns, by which a centre that is given is wrong
    shifts: Array | None = None  # of each view's shadow, in columns
    said_parallel: bool = False
    darks: bool = True

    def some_columns(self, random: Generator, count: int) -> Array:
        columns = self.response.shape[-1]
        return random.choice(np.arange(columns // 8, 7 * columns // 8), count, replace=False)


def log_uniform(random: Generator, least: float, most: float) -> float:
    return float(least * (most / least) ** random.random())


def sound(exposure: Exposure, random: Generator) -> None:
    pass


def rings(exposure: Exposure, random: Generator) -> None:
    errors = random.normal(size=exposure.response.shape[1:])
    exposure.response *= 1 + log_uniform(random, 0.005, 0.03) * errors


def wide_rings(exposure: Exposure, random: Generator) -> None:
    errors = random.normal(size=exposure.response.shape[1:])
    errors = scipy.ndimage.gaussian_filter(errors, random.uniform(3, 10) / 2.355)
    errors = (errors - errors.mean()) / errors.std()
    exposure.response *= 1 + log_uniform(random, 0.005, 0.03) * errors


def dim_band(exposure: Exposure, random: Generator) -> None:
    """A lone column, or a few side by side."""
    first, width = exposure.some_columns(random, 1)[0], random.choice([1, 1, 2, 3, 5])
    exposure.response[..., first : first + width] *= 1 - random.uniform(0.03, 0.12)


def spots(exposure: Exposure, random: Generator) -> None:
    hit = random.random(exposure.response.shape) < log_uniform(random, 0.001, 0.005)
    exposure.response[hit] *= random.uniform(1.5, 5, hit.sum())


def dead_columns(exposure: Exposure, random: Generator) -> None:
    """One is dead, in a file's flats too. One or two more lose half their light in the views."""
    dead, *weak = exposure.some_columns(random, int(random.integers(2, 4)))
    exposure.response[..., dead] = exposure.flat_response[..., dead] = 0
    exposure.response[..., weak] *= random.uniform(0.4, 0.7)


def bad_views(exposure: Exposure, random: Generator) -> None:
    """A few in a row are shadowed, and one is blank."""
    first, blank = random.integers(len(exposure.response) - 3, size=2)
    exposure.response[first : first + random.integers(1, 4)] *= random.uniform(0.4, 0.8)
    exposure.response[blank] = 0


def hardening(exposure: Exposure, random: Generator) -> None:
    """Kramers' spectrum behind aluminium, through one material of varying density."""
    voltage, filter_cm = random.uniform(60, 100), random.uniform(0.05, 0.2)
    energies = np.arange(20, voltage, 4)
    window, material = (
        np.exp(np.interp(np.log(energies), np.log(KEV), np.log(curve)))
        for curve in (ALUMINIUM, PMMA if random.random() < 0.4 else ALUMINIUM)
    )
    shares = (voltage - energies) / energies * np.exp(-filter_cm * window)
    shares /= shares.sum()
    exposure.spectrum = tuple(zip(shares, material / (shares @ material), strict=True))


def gain(exposure: Exposure, random: Generator) -> None:
    exposure.gain_error = log_uniform(random, 3, 10) ** random.choice([-1, 1])


def blur(exposure: Exposure, random: Generator) -> None:
    """A scintillator's, which also correlates the noise."""
    exposure.blur = random.uniform(0.5, 1)


def wrong_centre(exposure: Exposure, random: Generator) -> None:
    exposure.center_error = log_uniform(random, 0.7, 10) * random.choice([-1, 1])


def wrong_span(exposure: Exposure, random: Generator) -> None:
    other_turn = 0.5 if exposure.angles.max() > 4 else 2
    factors = [other_turn, random.uniform(1.04, 1.11), random.uniform(0.8, 0.96)]
    exposure.angles = exposure.angles * random.choice(factors, p=[0.5, 0.25, 0.25])


def jitter(exposure: Exposure, random: Generator) -> None:
    exposure.shifts = random.normal(0, log_uniform(random, 0.4, 2), len(exposure.angles))


def knocked(exposure: Exposure, random: Generator) -> None:
    """The stage slips sideways, once."""
    later = np.linspace(0, 1, len(exposure.angles)) > random.uniform(0.3, 0.7)
    exposure.shifts = log_uniform(random, 1.5, 5) * (later - later.mean())


def fan_as_parallel(exposure: Exposure, random: Generator) -> None:
    exposure.said_parallel = True


def flicker(exposure: Exposure, random: Generator) -> None:
    levels = random.normal(0, log_uniform(random, 0.01, 0.08), (len(exposure.angles), 1, 1))
    exposure.response *= np.exp(levels)


def no_darks(exposure: Exposure, random: Generator) -> None:
    exposure.darks = False


def shaded_flats(exposure: Exposure, random: Generator) -> None:
    """The edge of a rod is still in the flats."""
    across = np.linspace(-1, 1, exposure.flat_response.shape[1]) * random.choice([-1, 1])
    chords = np.sqrt(np.clip(1 - (across - random.uniform(1.3, 1.7)) ** 2, 0, 1))
    exposure.flat_response *= np.exp(-random.uniform(0.3, 1.5) * chords)


# Mistakes in the geometry or the levels, each with what a warning that names it says.
MISTAKES = {
    wrong_centre: "centre",
    wrong_span: "angles",
    jitter: "shifted",
    knocked: "shifted",
    fan_as_parallel: "not parallel",
    flicker: "level changes",
    no_darks: "no darks",
    shaded_flats: "in the flats",
}
IN_FILES_ONLY = ("no_darks", "shaded_flats")
FAULTS: dict[str, Callable[[Exposure, Generator], None]] = {
    fault.__name__: fault
    for fault in (
        sound,
        rings,
        wide_rings,
        dim_band,
        spots,
        dead_columns,
        bad_views,
        hardening,
        gain,
        blur,
        *MISTAKES,
    )
}
