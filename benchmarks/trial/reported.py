"""The objects that are only ever reported. Choose no constant on them."""

import numpy as np
from numpy.random import Generator

from .drawing import Drawing, Kind, Points, ball, bands, cells, crack, lump, noise, spot


def tree_rings(p: Points, random: Generator) -> Drawing:
    year = p.voxels(random, 4, 10)
    age = p.r / year + 0.15 * noise(p, random, 0.7) + 0.4 * np.sin(p.r / year + random.random())
    plain = 1 - 0.4 * (p.r > 0.93)
    latewood = (age % 1) ** 2 - 1 / 3
    return plain + random.uniform(0.3, 0.9) * latewood * (p.r < 0.93), plain


def cable(p: Points, random: Generator) -> Drawing:
    count, ring = int(random.integers(5, 9)), random.uniform(0.3, 0.42)
    plain, metal = np.where(p.r > 0.85, 1.3, 1.0), random.uniform(3, 7)
    wire = 0.85 * ring * np.sin(np.pi / count)
    plain[p.r < 0.9 * (ring - wire)] = metal
    for angle in np.arange(count) * 2 * np.pi / count:
        plain[p.disc(ring * np.cos(angle), ring * np.sin(angle), wire)] = metal
    shield = np.abs(p.r - random.uniform(0.68, 0.8)) < p.voxels(random, 0.4, 0.9)
    return plain + 0.5 * metal * shield, plain


def capillary(p: Points, random: Generator) -> Drawing:
    bore = 1 - p.voxels(random, 1.5, 5)
    values = np.where(p.r > bore, 2.0, random.choice([0, 0.5]))
    sample = np.hypot(p.x - 0.15, p.y) * (1 + 0.15 * noise(p, random, 0.3)) < 0.5 * bore
    return np.where(sample, 1.2 + 0.15 * noise(p, random, 0.15), values), None


def coated_rod(p: Points, random: Generator) -> Drawing:
    core = 1 - p.voxels(random, 1.5, 5)
    plain = np.where(p.r > core, random.uniform(1.15, 2.5), 1)
    return plain * ~ball(p, random, 0.6, p.voxels(random, 1.2, 2.5)), plain


def foils(p: Points, random: Generator) -> Drawing:
    plain = random.choice([0.02, 0.12]) * p.box(0.75, 0.62)
    sheets = np.zeros(p.x.shape, bool)
    for y in np.linspace(-0.5, 0.5, random.integers(2, 6)):
        across = p.y - y + random.uniform(-0.04, 0.04) * p.x + random.uniform(-0.1, 0.1) * p.z
        sheets |= np.abs(across) < p.voxels(random, 0.35, 0.9)
    return plain + (sheets & p.box(0.75, 0.62)), plain


def honeycomb(p: Points, random: Generator) -> Drawing:
    period, width = p.voxels(random, 9, 18), p.voxels(random, 0.8, 1.8)
    # The three distances to the nearest centre of a triangular lattice, across each pair of walls.
    walls = np.full(p.x.shape, np.inf)
    for shift in (0, 0.5):
        x = np.abs((p.x / period + shift) % 1 - 0.5)
        y = np.abs((p.y / period / 3**0.5 + shift) % 1 - 0.5) * 3**0.5
        walls = np.minimum(walls, np.maximum(x, x / 2 + y * 3**0.5 / 2))
    core = ((0.5 - walls) * period < width / 2) & p.box(0.8, 0.5)
    return np.where(p.box(0.8, 0.58) & ~p.box(0.8, 0.5), 0.7, core), None


def heat_sink(p: Points, random: Generator) -> Drawing:
    period = p.voxels(random, 5, 11)
    plain = 1.0 * (p.box(0.75, 0.6) & (p.y < -0.4))
    fins = bands(p.x, period, p.voxels(random, 1, 2.2)) & p.box(0.75, 0.6)
    return np.maximum(plain, fins), plain


def bone(p: Points, random: Generator) -> Drawing:
    depth = lump(p, random)
    plain = np.where(depth > random.uniform(0.75, 0.88), 1, 0.25) * (depth < 1)
    struts = np.abs(noise(p, random, p.voxels(random, 4, 8))) < random.uniform(0.2, 0.4)
    return np.maximum(plain, 0.85 * (struts & (depth < 1))), plain


def sandstone(p: Points, random: Generator) -> Drawing:
    size = p.voxels(random, 4, 9)
    _, _, shade = cells(p, random, size)
    minerals = np.where(shade > 0.96, 2.2, 0.9 + 0.25 * shade)
    return minerals * (noise(p, random, 0.8 * size, 2) < random.uniform(0.6, 1.2)), None


def soft_tissue(p: Points, random: Generator) -> Drawing:
    body, fat = lump(p, random) < 1, noise(p, random, 0.3, 3) > 0.5
    plain = body * (1 - 0.12 * fat + 0.02 * noise(p, random, 0.15, 3))
    plain = plain + 0.7 * p.disc(*spot(random, 0.4), random.uniform(0.06, 0.14))
    lesion = ball(p, random, 0.45, p.voxels(random, 3, 6)) & body
    return plain + random.uniform(0.04, 0.12) * lesion, plain


def tiny_object(p: Points, random: Generator) -> Drawing:
    return (lump(p, random) < 1) * (1 + 0.6 * ball(p, random, 0.4, 0.35)), None


def machined_part(p: Points, random: Generator) -> Drawing:
    plain = p.box(0.75, 0.62) & ~((p.x > random.uniform(0.1, 0.5)) & (p.y > 0.2))
    for _ in range(random.integers(2, 5)):
        plain &= ~p.disc(*spot(random, 0.55), random.uniform(0.06, 0.16))
    return 1.0 * (plain & ~ball(p, random, 0.45, p.voxels(random, 1.2, 3))), 1.0 * plain


def rods_in_resin(p: Points, random: Generator) -> Drawing:
    count, plain = int(random.integers(4, 8)), np.ones(p.x.shape)
    for angle in np.arange(count) * 2 * np.pi / count:
        rod = p.disc(0.58 * np.cos(angle), 0.58 * np.sin(angle), random.uniform(0.08, 0.18))
        plain[rod] = random.uniform(0.3, 2.2)
    faint = p.disc(*spot(random, 0.25), p.voxels(random, 2, 4.5))
    return plain - random.uniform(0.06, 0.25) * faint, plain


def delamination(p: Points, random: Generator) -> Drawing:
    depth, period = p.y + random.uniform(0, 0.25) * p.x**2, p.voxels(random, 5, 10)
    panel = (np.abs(depth) < 0.38) & (np.abs(p.x) < 0.8)
    plain = panel * (1 + 0.1 * bands(depth, period, period / 2))
    gaps = np.zeros(p.x.shape, bool)
    for level in random.uniform(-0.28, 0.28, 2):
        extent = np.hypot(p.x - random.uniform(-0.3, 0.3), p.z) / random.uniform(0.3, 0.6)
        gaps |= np.abs(depth - level) < p.voxels(random, 0.35, 0.8) * (1 - extent**4)
    return plain * ~gaps, plain


def cracked_concrete(p: Points, random: Generator) -> Drawing:
    size = p.voxels(random, 10, 20)
    _, wall, shade = cells(p, random, size)
    plain = 1 + (wall > 0.1 * size) * 0.4 * shade
    cracks = [crack(p, random, p.voxels(random, 0.6, 1.4)) for _ in range(2)]
    return plain * ~(cracks[0] | cracks[1]), plain


def bedded_shale(p: Points, random: Generator) -> Drawing:
    depth = p.y + 0.04 * noise(p, random, 0.6) + random.uniform(-0.4, 0.4) * p.z
    knots = np.cumsum(random.uniform(1.5, 5, int(4 / p.voxel))) * p.voxel - 3
    beds = random.uniform(-1, 1, len(knots) + 1)[np.searchsorted(knots, depth)]
    plain = 1.0 * (lump(p, random, 0.04) < 1)
    return plain * (1 + random.uniform(0.08, 0.3) * beds), plain


KINDS = (
    Kind(tree_rings, "round"),
    Kind(cable, "round"),
    Kind(capillary, "round"),
    Kind(coated_rod, "round"),
    Kind(foils, "thin"),
    Kind(honeycomb, "thin"),
    Kind(heat_sink, "thin"),
    Kind(bone, "textured"),
    Kind(sandstone, "textured"),
    Kind(soft_tissue, "textured"),
    Kind(tiny_object, "plain", widths=(0.08, 0.18)),
    Kind(machined_part, "plain"),
    Kind(rods_in_resin, "plain", widths=(0.7, 0.95)),
    Kind(delamination, "layered"),
    Kind(cracked_concrete, "layered"),
    Kind(bedded_shale, "layered"),
)
