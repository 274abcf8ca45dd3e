"""Test objects. Each is a function of position, so every grid samples the same object."""

from collections.abc import Callable

import numpy as np

from .._errors import one_of
from .._geometry.grid import Grid
from .._types import Host

# The modified Shepp-Logan head: value, half-axes (x, y, z), centre (x, y, z), turn in degrees.
HEAD = [
    (1.0, 0.69, 0.92, 0.81, 0.0, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.78, 0.0, -0.0184, 0.0, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.22, 0.0, 0.0, -18),
    (-0.2, 0.16, 0.41, 0.28, -0.22, 0.0, 0.0, 18),
    (0.1, 0.21, 0.25, 0.41, 0.0, 0.35, -0.15, 0),
    (0.1, 0.046, 0.046, 0.05, 0.0, 0.1, 0.25, 0),
    (0.1, 0.046, 0.046, 0.05, 0.0, -0.1, 0.25, 0),
    (0.1, 0.046, 0.023, 0.05, -0.08, -0.605, 0.0, 0),
    (0.1, 0.023, 0.023, 0.02, 0.0, -0.606, 0.0, 0),
    (0.1, 0.023, 0.046, 0.02, 0.06, -0.605, 0.0, 0),
]
# Strokes of the letters V, A, R and D in a unit box: (x0, y0, x1, y1).
STROKES: list[list[tuple[float, ...]]] = [
    [(0, 1, 0.5, 0), (0.5, 0, 1, 1)],
    [(0, 0, 0.5, 1), (0.5, 1, 1, 0), (0.2, 0.35, 0.8, 0.35)],
    [(0, 0, 0, 1), (0, 1, 0.9, 0.9), (0.9, 0.9, 0.9, 0.6), (0.9, 0.6, 0, 0.5), (0.3, 0.5, 1, 0)],
    [(0, 0, 0, 1), (0, 1, 0.9, 0.8), (0.9, 0.8, 0.9, 0.2), (0.9, 0.2, 0, 0)],
]


class _Space:
    """Coordinates from −1 to 1 across the grid; z is None for a slice."""

    def __init__(self, grid: Grid, seed: int) -> None:
        unit = Grid(grid.shape, [2 / side for side in grid.shape]).coordinates()
        self.y, self.x = unit[-2:]
        self.z = unit[0] if len(unit) == 3 else None
        self.shape, self.random = grid.shape, np.random.default_rng(seed)

    def ellipsoid(self, a: float, b: float, c: float, centre: Host, degrees: float = 0) -> Host:
        cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
        x, y = self.x - centre[0], self.y - centre[1]
        level = ((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2
        return level <= (1 if self.z is None else 1 - ((self.z - centre[2]) / c) ** 2)

    def body(self) -> Host:
        return self.ellipsoid(0.85, 0.78, 0.85, np.zeros(3), self.random.uniform(0, 180))

    def place(self, radius: float) -> Host:
        """A random point within `radius` of the centre."""
        point = self.random.normal(size=3) * [1, 1, self.z is not None]
        distance = radius * self.random.uniform() ** (1 / len(self.shape))
        return point * distance / np.linalg.norm(point)

    def waves(self, lowest: float, highest: float, count: int = 80) -> Host:
        """A random field of unit variance, with frequencies in radians per unit."""
        field = np.zeros(self.shape)
        for _ in range(count):
            direction = self.place(1.0)
            k = direction / np.linalg.norm(direction) * lowest
            k *= (highest / lowest) ** self.random.uniform()
            wave = np.exp(1j * (k[0] * self.x + self.random.uniform(0, 2 * np.pi)))
            wave = wave * np.exp(1j * (k[1] * self.y + (0 if self.z is None else k[2] * self.z)))
            field += wave.real
        return field * (2 / count) ** 0.5


def _head(space: _Space) -> Host:
    image = np.zeros(space.shape)
    for value, a, b, c, x, y, z, degrees in HEAD:
        image += value * space.ellipsoid(a, b, c, np.array([x, y, z]), degrees)
    return image.round(6)


def _inserts(space: _Space) -> Host:
    image = 0.3 * space.body()
    for _ in range(14):
        a, b, c = space.random.uniform(0.03, 0.2, 3)
        inside = space.ellipsoid(a, b, c, space.place(0.55), space.random.uniform(0, 180))
        image[inside] = space.random.choice([0.05, 0.2, 0.4, 0.5, 0.8, 1.0])
    return image


def _textured(space: _Space) -> Host:
    return space.body() * (0.4 + 0.15 * (space.waves(3, 8) > 0.5) + 0.08 * space.waves(5, 60))


def _porous(space: _Space) -> Host:
    return 0.6 * space.body() * (space.waves(15, 40) < 0.5)


def _sparse(space: _Space) -> Host:
    image = np.zeros(space.shape)
    for _ in range(25):
        a, b, c = space.random.uniform(0.015, 0.06, 3)
        inside = space.ellipsoid(a, b, c, space.place(0.8), space.random.uniform(0, 180))
        image[inside] = space.random.uniform(0.5, 1)
    return image


def _letters(space: _Space) -> Host:
    image = np.zeros(space.shape)
    for place, strokes in enumerate(STROKES):
        corner = complex(-0.76 + 0.41 * place, -0.2)
        for x0, y0, x1, y1 in strokes:
            start = corner + complex(0.28 * x0, 0.4 * y0)
            along = complex(0.28 * (x1 - x0), 0.4 * (y1 - y0))
            local = (space.x + 1j * space.y - start) / along
            image = np.maximum(image, np.abs(local - local.real.clip(0, 1)) * abs(along) < 0.025)
    return image


KINDS: dict[str, Callable[[_Space], Host]] = {
    "shepp-logan": _head,
    "inserts": _inserts,
    "textured": _textured,
    "porous": _porous,
    "sparse": _sparse,
    "letters": _letters,
}


def phantom(grid: Grid, kind: str = "shepp-logan", *, seed: int = 0) -> Host:
    """A float32 object from 0 to 1, sampled at the grid's voxel centres.

    Args:
        kind: "shepp-logan", "inserts" (piecewise constant), "textured", "porous", "sparse" or
            "letters". All but the first and last are random, and follow `seed`.
    """
    image = KINDS[one_of("kind", kind, KINDS)](_Space(grid, seed))
    return np.clip(image, 0, 1).astype(np.float32)
