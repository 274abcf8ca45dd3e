"""What objects are drawn with. An object is a function of points in its own frame."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.spatial
from numpy.random import Generator

Array = np.ndarray
# The attenuation in any unit, and the same without the thin or faint feature if there is one.
Drawing = tuple[Array, Array | None]
FAMILIES = ("round", "thin", "textured", "plain", "layered")


@dataclass(frozen=True)
class Points:
    """Coordinates of one shape, in units of the object's radius. All beyond r = 1 is cut away."""

    x: Array
    y: Array
    z: Array
    voxel: float  # a voxel's side in these units

    @property
    def r(self) -> Array:
        return np.hypot(self.x, self.y)

    @property
    def turns(self) -> Array:
        return np.arctan2(self.y, self.x) / (2 * np.pi)

    def along(self, angle: float) -> Array:
        return self.x * float(np.cos(angle)) + self.y * float(np.sin(angle))

    def disc(self, x: float, y: float, radius: float) -> Array:
        return np.hypot(self.x - x, self.y - y) < radius

    def box(self, half_width: float, half_height: float) -> Array:
        return (np.abs(self.x) < half_width) & (np.abs(self.y) < half_height)

    def voxels(self, random: Generator, least: float, most: float) -> float:
        """A random length, with its range given in voxels."""
        return random.uniform(least, most) * self.voxel


@dataclass(frozen=True)
class Kind:
    draw: Callable[[Points, Generator], Drawing]
    family: str
    widths: tuple[float, float] = (0.55, 0.95)  # as shares of the field of view

    @property
    def name(self) -> str:
        return self.draw.__name__


def spot(random: Generator, within: float) -> tuple[float, float]:
    """A random place in a disc."""
    radius, angle = within * random.random() ** 0.5, random.uniform(0, 2 * np.pi)
    return float(radius * np.cos(angle)), float(radius * np.sin(angle))


def ball(p: Points, random: Generator, within: float, radius: float) -> Array:
    """A sphere at a random place, which the middle slice cuts near its equator."""
    x, y = spot(random, within)
    z = random.uniform(-0.3, 0.3) * radius
    return (p.x - x) ** 2 + (p.y - y) ** 2 + (p.z - z) ** 2 < radius**2


def bands(position: Array, period: float, width: float) -> Array:
    return position % period < width


def noise(p: Points, random: Generator, size: float, octaves: int = 1) -> Array:
    """A smooth random field of about unit variance, with blobs of `size` and finer."""
    total = np.zeros(p.x.shape, np.float32)
    for octave in range(octaves):
        table = random.standard_normal((64, 64, 16), np.float32)
        angle = random.uniform(0, np.pi)
        at = np.stack([p.along(angle), p.along(angle + np.pi / 2), p.z]) * (2**octave / size)
        at += random.uniform(0, 16)
        part = at % 1
        at += part * part * (3 - 2 * part) - part  # no creases between the table's cells
        total += 0.6**octave * scipy.ndimage.map_coordinates(table, at, order=1, mode="grid-wrap")
    return total * (1.55 if octaves == 1 else 1.25)


def cells(
    p: Points, random: Generator, size: float, *, upright: bool = False, jitter: float = 0.5
) -> tuple[Array, Array, Array]:
    """Space divided among seeds about `size` apart; into prisms along z if `upright`.

    Returns the distance to the cell's seed, that to its wall, and the cell's shade, from 0 to 1.
    """
    axes = (p.x, p.y) if upright else (p.x, p.y, p.z)
    reaches = (1, 1, float(np.abs(p.z).max()))[: len(axes)]
    steps = [np.arange(-reach - size, reach + 2 * size, size) for reach in reaches]
    seeds = np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, len(axes))
    seeds += random.uniform(-jitter, jitter, seeds.shape) * size
    distance, index = scipy.spatial.KDTree(seeds).query(np.stack(axes, axis=-1), 2)
    apart = np.linalg.norm(seeds[index[..., 0]] - seeds[index[..., 1]], axis=-1)
    wall = (distance[..., 1] ** 2 - distance[..., 0] ** 2) / (2 * apart)
    return distance[..., 0], wall, random.random(len(seeds))[index[..., 0]]


def lump(p: Points, random: Generator, roughness: float = 0.1) -> Array:
    """Below 1 inside an irregular outline."""
    bumps = np.tanh(noise(p, random, 0.6, 2))
    return np.hypot(p.x, p.y / random.uniform(0.7, 1)) * (1 + roughness * (1 + bumps))


def crack(p: Points, random: Generator, width: float) -> Array:
    """A wandering, leaning sheet of limited length."""
    angle, offset = random.uniform(0, np.pi), random.uniform(-0.3, 0.3)
    across = p.along(angle) + 0.03 * noise(p, random, 0.35, 2) + random.uniform(-0.3, 0.3) * p.z
    length = random.uniform(0.3, 0.7)
    ends = np.abs(p.along(angle + np.pi / 2) - random.uniform(-0.3, 0.3)) < length
    return (np.abs(across - offset) < width / 2) & ends
