"""The `doctor` command: what a bug report needs, and a check of each device."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np

from .._backends import cpu, cuda, select
from .._engine.reconstruct import reconstruct
from .._geometry.base import Geometry, optics_of
from .._geometry.grid import Grid
from .._geometry.scanners import ConeBeam, FanBeam
from .._operators.projector import Projector
from .._scan import Scan
from .._simulation.phantoms import phantom
from .._simulation.simulate import simulate
from .._types import Host
from .._version import __version__

PACKAGES = ("numpy", "scipy", "h5py", "cupy", "cupy-cuda12x", "cupy-cuda13x", "distributed")
ANGLES = 0.1 + np.linspace(0, 2 * np.pi, 48, endpoint=False)
LENGTHS: dict[str, Any] = {"pixel_size": 1.9, "source_distance": 70.0, "detector_distance": 50.0}
TILTED = ConeBeam(ANGLES[::5], rows=6, columns=11, detector_tilt=(0.1, 0.0, 0.0), **LENGTHS)


def examine(say: Callable[[str], object]) -> bool:
    """Returns whether every device passed. Having no GPU is no fault."""
    say(f"vardgpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    installed = {
        found.name.lower().replace("_", "-"): found.version for found in metadata.distributions()
    }
    say(", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed))
    if problem := cuda.why_unavailable():
        say(f"No GPU. {problem}")
    if absent := cpu.why_unavailable():
        say(absent)
    devices = ["cpu"] * (not absent) + [f"cuda:{index}" for index in range(cuda.device_count())]
    healthy = bool(devices)
    for device in devices:
        try:
            say(f"{device}: {select(device).describe()}")
            for name, check, limit in CHECKS:
                start = time.perf_counter()
                error = check(device)
                seconds = time.perf_counter() - start
                healthy &= error < limit
                verdict = "ok" if error < limit else "FAILED"
                say(f"  {name}: {verdict} (error {error:.1e}, limit {limit:g}, {seconds:.1f} s)")
        except Exception as error:  # whatever a driver or compiler raises belongs in the report
            healthy = False
            say(f"  FAILED: {type(error).__name__}: {error}")
    return healthy


def _dense_matrix(geometry: Geometry, grid: Grid) -> Host:
    """Every ray clipped to every unit voxel, in float64."""
    rows, columns = np.indices((geometry.rows or 1, geometry.columns)).reshape(2, -1)
    point, direction = (part.reshape(-1, 1, 3) for part in optics_of(geometry).lines(columns, rows))
    centres = np.zeros((*grid.shape, 3))
    for axis, place in enumerate(grid.coordinates()[::-1]):
        centres[..., axis] = place
    direction = np.where(direction == 0, 1e-30, direction)
    middle, half = (centres.reshape(-1, 3) - point) / direction, 0.5 / np.abs(direction)
    return (
        np.maximum((middle + half).min(axis=-1) - (middle - half).max(axis=-1), 0)
        * grid.mask().ravel()
    )


def _operator_error(device: str, geometry: Geometry, grid: Grid) -> float:
    matrix, projector = _dense_matrix(geometry, grid), Projector(geometry, grid, device)
    random = np.random.default_rng(0)
    x, y = random.random(grid.shape), random.random(geometry.shape)
    found = [
        projector.forward(x),
        projector.back(y),
        *projector.forward_pair(x, x),
        *projector.back_pair(y),
    ]
    x, y = x.ravel(), y.ravel()
    expected = [matrix @ x, y @ matrix, matrix @ x, matrix**2 @ x, y @ matrix, y @ matrix**2]
    return float(np.max([_error(a.ravel(), b) for a, b in zip(found, expected, strict=True)]))


def _reconstruction_error(device: str, **options: Any) -> float:
    geometry, grid = FanBeam(ANGLES, columns=32, rows=4, **LENGTHS), Grid((4, 24, 24))
    truth = 0.1 * phantom(grid, "inserts")
    other = device if cpu.why_unavailable() else "cpu"  # a device cannot check itself as well
    scan = simulate(truth, geometry, grid, photons=1e5, device=other)
    return _error(reconstruct(scan, grid, **options, device=device, progress=False).mean, truth)


def _smooth_error(device: str) -> float:
    """The worst of a slice, a stack and a cone, each projected with wide rays and inverted."""
    errors = []
    for geometry, grid in (
        (FanBeam(ANGLES, columns=32, **LENGTHS), Grid((24, 24))),
        (FanBeam(ANGLES, columns=32, rows=4, **LENGTHS), Grid((4, 24, 24))),
        (ConeBeam(ANGLES, columns=24, rows=16, **LENGTHS), Grid((14, 20, 20))),
    ):
        places = grid.coordinates()[-3 if isinstance(geometry, ConeBeam) else -2 :]
        truth = np.broadcast_to(0.1 * np.exp(-sum(x**2 for x in places) / 24), grid.shape)
        lines = Projector(geometry, grid, device, detector_width=True).forward(truth)
        scan = Scan(1e6 * np.exp(-lines), 1e6, geometry)
        errors.append(_error(reconstruct(scan, grid, method="fbp", device=device).mean, truth))
    return float(np.max(errors))


def _error(found: Host, expected: Host) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


CHECKS: list[tuple[str, Callable[[str], float], float]] = [
    (
        "fan beam",
        lambda d: _operator_error(d, FanBeam(ANGLES, columns=19, **LENGTHS), Grid((15, 16))),
        1e-5,
    ),
    (
        "cone beam",
        lambda d: _operator_error(
            d, ConeBeam(ANGLES[::5], rows=6, columns=11, **LENGTHS), Grid((7, 9, 8))
        ),
        1e-5,
    ),
    ("tilted cone", lambda d: _operator_error(d, TILTED, Grid((7, 9, 8))), 1e-5),
    ("wide rays and FBP", _smooth_error, 0.1),
    ("the paper's model", lambda d: _reconstruction_error(d, strength=1, max_passes=30), 0.05),
    ("reconstruction", lambda d: _reconstruction_error(d, strength=2, stripes=1e-3), 0.03),
]
