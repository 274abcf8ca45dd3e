"""Which scans are tried. A seed and a name fix a trial, whichever others are run."""

import itertools
import zlib
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from . import choosing, reported
from .drawing import Kind
from .faults import FAULTS, IN_FILES_ONLY, log_uniform

HALVES = {"choosing": choosing.KINDS, "reported": reported.KINDS}
KINDS = {kind.name: kind for kinds in HALVES.values() for kind in kinds}
SOUND_PER_KIND = 8
PER_FAULT = 24
# Sound scans of each half that are not small slices.
LAYOUTS = {"large": 2, "tall": 4, "cone": 6, "stack": 10}
SMALL = ("slice", "stack")
WIDEST = 0.95


@dataclass(frozen=True)
class Setup:
    """An object in a scanner: all that the noise-free line integrals depend on.

    Lengths are in voxels, which are as large as the detector's pixels at the axis.
    """

    seed: int
    kind: str
    number: int
    layout: str
    beam: str
    columns: int
    rows: int
    views: int
    turn: int  # degrees
    source: float | None  # its distance from the axis
    center: float
    radius: float
    off_axis: float

    @property
    def angles(self) -> np.ndarray:
        return np.radians(self.turn) * np.arange(self.views) / self.views


@dataclass(frozen=True)
class Trial:
    """A faulty trial has the object and scanner of the sound one with its kind and number."""

    setup: Setup
    half: str
    fault: str
    file: bool
    flux: float
    absorption: float  # the greatest

    @property
    def name(self) -> str:
        return f"{self.fault}-{self.setup.kind}-{self.setup.number}"

    @property
    def family(self) -> str:
        return KINDS[self.setup.kind].family


def stream(*keys: object) -> Generator:
    return np.random.default_rng([zlib.crc32(str(key).encode()) for key in keys])


def trials(
    half: str = "both",
    seed: int = 0,
    faults: Collection[str] | None = None,
    kinds: Collection[str] | None = None,
    small: bool = False,
) -> list[Trial]:
    """`kinds` may also name families. `small` leaves out wide slices, tall stacks and cones."""
    families = {kind.family for kind in KINDS.values()}
    for given, known in ((faults, {*FAULTS}), (kinds, {*KINDS, *families})):
        if unknown := {*(given or ())} - known:
            raise ValueError(f"{sorted(unknown)} not among {', '.join(sorted(known))}")
    found = []
    for name in HALVES if half == "both" else [half]:
        sound = _sound(name, seed)
        for fault in faults or FAULTS:
            found += sound if fault == "sound" else _faulty(sound, fault, seed)
    return [
        trial
        for trial in found
        if (not kinds or trial.setup.kind in kinds or trial.family in kinds)
        and (not small or trial.setup.layout in SMALL)
    ]


def find(name: str, seed: int = 0) -> Trial:
    """By a name like "sound-pipe-3"."""
    return {trial.name: trial for trial in trials(seed=seed)}[name]


def _sound(half: str, seed: int) -> list[Trial]:
    slots = list(itertools.product(HALVES[half], range(SOUND_PER_KIND)))
    layouts = [*Counter({**LAYOUTS, "slice": len(slots) - sum(LAYOUTS.values())}).elements()]
    found = []
    for (kind, number), place in zip(
        slots, stream(seed, half).permutation(len(slots)), strict=True
    ):
        random = stream(seed, kind.name, number)
        setup = _setup(seed, kind, number, layouts[place], random)
        flux, absorption = log_uniform(random, 1e3, 1e6), random.uniform(0.05, 0.99)
        found.append(Trial(setup, half, "sound", bool(place % 2), flux, absorption))
    return found


def _faulty(sound: list[Trial], fault: str, seed: int) -> list[Trial]:
    """As many from files as from arrays, and each of those of another kind."""
    random, found = stream(seed, sound[0].half, fault), []
    for file in (True,) if fault in IN_FILES_ONLY else (False, True):
        fit = [t for t in sound if t.file == file and t.setup.layout not in ("large", "tall")]
        fit = [t for t in fit if fault != "fan_as_parallel" or t.setup.beam == "fan"]
        by_kind = {fit[i].setup.kind: fit[i] for i in random.permutation(len(fit))}
        found += list(by_kind.values())[: PER_FAULT // 2]
    found = [replace(trial, fault=fault) for trial in found]
    if fault == "hardening":  # a faint object hardens no beam
        found = [replace(trial, absorption=random.uniform(0.6, 0.99)) for trial in found]
    return found


def _setup(seed: int, kind: Kind, number: int, layout: str, random: Generator) -> Setup:
    columns, rows = {
        "slice": (int(random.integers(96, 129)), 1),
        "stack": (96, int(random.integers(2, 6))),
        "tall": (64, int(random.integers(17, 25))),
        "cone": (48, 48),
        "large": (1024, 1),
    }[layout]
    beam = "cone" if layout == "cone" else "fan" if random.random() < 0.35 else "parallel"
    views = round(log_uniform(random, 200 if layout == "large" else 24, 400))
    turn = 180 if beam == "parallel" and random.random() < 0.6 else 360
    source = None if beam == "parallel" else columns * random.uniform(1.5, 5)
    shift = random.uniform(-4, 4) * min(1, columns / 96) if random.random() < 0.7 else 0.0

    # The radius that every view sees.
    field = columns / 2 - abs(shift)
    if source:
        field *= source / float(np.hypot(source, field))
    radius = field * random.uniform(*kind.widths)
    room = max(WIDEST * field - radius, 0.12 * field)
    places = [0, random.uniform(0.3, 3), random.uniform(0.5, 1) * room]
    shares = [0.5, 0.3, 0.2] if kind.family == "round" else [0.3, 0.25, 0.45]
    off_axis = float(random.choice(places, p=shares))
    radius = min(radius, WIDEST * field - off_axis)
    center = (columns - 1) / 2 + shift
    scanner = (layout, beam, columns, rows, views, turn, source, center)
    return Setup(seed, kind.name, number, *scanner, radius, off_axis)
