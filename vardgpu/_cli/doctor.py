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
from .._simulation.phantoms import phantom
from .._simulation.simulate import simulate
from .._types import Host
from .._version import __version__

PACKAGES = ("numpy", "scipy", "h5py", "cupy", "cupy-cuda12x", "cupy-cuda13x", "distributed")
ANGLES = 0.1 + np.linspace(0, 2 * np.pi, 48, endpoint=False)
LENGTHS: dict[str, Any] = {"pixel_size": 1.9, "source_distance": 70.0, "detector_distance": 50.0}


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


def _reconstruction_error(device: str) -> float:
    geometry, grid = FanBeam(ANGLES, columns=32, rows=4, **LENGTHS), Grid((4, 24, 24))
    truth = 0.1 * phantom(grid, "inserts")
    other = device if cpu.why_unavailable() else "cpu"  # a device cannot check itself as well
    scan = simulate(truth, geometry, grid, photons=1e5, device=other)
    return _error(reconstruct(scan, grid, strength=2, device=device, progress=False).mean, truth)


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
    ("reconstruction", _reconstruction_error, 0.03),
]
