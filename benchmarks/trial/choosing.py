"""The objects on which constants may be chosen."""

import numpy as np
from numpy.random import Generator

from .drawing import Drawing, Kind, Points, ball, bands, cells, crack, lump, noise, spot


def wound_battery(p: Points, random: Generator) -> Drawing:
    pitch, core = p.voxels(random, 3.5, 9), random.uniform(0.1, 0.25)
    roll = (p.r > core) & (p.r < 0.9)
    plain = 0.6 * roll + random.uniform(1.5, 3) * (p.r > 1 - p.voxels(random, 1, 2.5))
    cathode = bands(p.r + pitch * p.turns, pitch, pitch / 2)
    return plain + random.uniform(0.3, 0.9) * roll * (cathode - 0.5), plain


def pipe(p: Points, random: Generator) -> Drawing:
    bore, inner = random.uniform(0.7, 0.92), random.uniform(0.3, 0.55)
    plain = (p.r > bore) + random.choice([0, 0.25]) * (p.r <= bore)
    liner = (p.r < inner) & (p.r > inner - p.voxels(random, 1.5, 4))
    return plain + random.uniform(0.3, 1) * liner, plain


def graded_rod(p: Points, random: Generator) -> Drawing:
    """Truly denser towards its skin, which looks like hardening."""
    return 1 + random.uniform(0.1, 0.5) * p.r ** random.uniform(2, 6), None


def circuit_board(p: Points, random: Generator) -> Drawing:
    half = random.uniform(0.1, 0.2)
    plain = 1.0 * p.box(0.93, half)
    for x in random.uniform(-0.6, 0.6, 3):
        chip = (np.abs(p.x - x) < random.uniform(0.06, 0.16)) & (p.y > half + 0.05)
        plain = np.maximum(plain, 1.4 * (chip & (p.y < half + random.uniform(0.12, 0.3))))
        plain = np.maximum(plain, 6.0 * p.disc(x, half + 0.025, 0.04))
    traces = bands(p.y + half, max(2 * half / 3, 3 * p.voxel), p.voxels(random, 0.6, 1.2))
    return plain + 4 * (traces & p.box(0.9, half) & (noise(p, random, 0.15) > -0.3)), plain


def strut_lattice(p: Points, random: Generator) -> Drawing:
    period, width = p.voxels(random, 8, 18), p.voxels(random, 1, 2.5)
    lean = random.uniform(-0.5, 0.5) * p.z
    struts = bands(p.x + lean, period, width) | bands(p.y - lean, period, width)
    return 1.0 * (struts & p.box(0.7, 0.7)), None


def foam(p: Points, random: Generator) -> Drawing:
    _, wall, _ = cells(p, random, p.voxels(random, 9, 18))
    return 1.0 * ((wall < p.voxels(random, 0.4, 1)) & (lump(p, random, 0.03) < 1)), None


def gravel(p: Points, random: Generator) -> Drawing:
    size = p.voxels(random, 5, 12)
    seed, wall, shade = cells(p, random, size)
    grains = (wall > 0.06 * size) & (seed < 0.7 * size)
    return np.where(p.r > 0.94, 0.5, grains * (0.7 + 0.6 * shade)), None


def fibre_composite(p: Points, random: Generator) -> Drawing:
    size = p.voxels(random, 4, 8)
    seed, _, shade = cells(p, random, size, upright=True, jitter=0.2)
    plain = 1.0 * p.box(0.78, 0.6)
    fibres = (seed < 0.33 * size) & (shade < 0.85)
    return plain * (1 + random.uniform(0.3, 1) * fibres), plain


def natural_texture(p: Points, random: Generator) -> Drawing:
    """Detail at every scale, with some sharp edges, as in a photograph."""
    patches = noise(p, random, 0.4, 3) > 0.3
    values = np.exp(0.25 * noise(p, random, 0.4, 5)) * (1 + 0.5 * patches)
    return values * (lump(p, random, 0.03) < 1), None


def round_inserts(p: Points, random: Generator) -> Drawing:
    plain = np.ones(p.x.shape)
    for _ in range(random.integers(3, 8)):
        plain[ball(p, random, 0.6, random.uniform(0.06, 0.2))] = random.uniform(0, 2)
    body = np.hypot(p.x, p.y / random.uniform(0.75, 1)) < 1
    faint = random.uniform(0.05, 0.25) * ball(p, random, 0.5, p.voxels(random, 2, 5))
    return (plain + faint) * body, plain * body


def dense_inclusion(p: Points, random: Generator) -> Drawing:
    metal = ball(p, random, 0.5, p.voxels(random, 1.5, 4))
    return (lump(p, random) < 1) + random.uniform(8, 30) * metal, None


def full_container(p: Points, random: Generator) -> Drawing:
    values = np.where(p.r > 1 - p.voxels(random, 1.5, 4), random.uniform(1, 2), 0.7)
    for _ in range(3):
        values[p.disc(*spot(random, 0.55), random.uniform(0.08, 0.25))] = random.uniform(0, 1.6)
    return values, None


def cracked_block(p: Points, random: Generator) -> Drawing:
    plain = p.box(0.78, 0.6) * (1 + 0.03 * noise(p, random, 0.3))
    return plain * ~crack(p, random, p.voxels(random, 0.5, 1.5)), plain


def laminate(p: Points, random: Generator) -> Drawing:
    period, plain = p.voxels(random, 3, 8), 1.0 * p.box(0.85, random.uniform(0.25, 0.5))
    plies = bands(p.y + 0.3 * p.voxel * noise(p, random, 0.5), period, period / 2) - 0.5
    return plain * (1 + random.uniform(0.08, 0.4) * plies), plain


def bricks(p: Points, random: Generator) -> Drawing:
    course, joint = p.voxels(random, 6, 12), p.voxels(random, 1, 2)
    shifted = p.x + course * (p.y // course) + 0.3 * p.z
    mortar = bands(p.y, course, joint) | bands(shifted, 2 * course, joint)
    plain = 1.0 * p.box(0.72, 0.68)
    return plain * (1 - random.uniform(0.25, 0.6) * mortar), plain


KINDS = (
    Kind(wound_battery, "round"),
    Kind(pipe, "round"),
    Kind(graded_rod, "round"),
    Kind(circuit_board, "thin"),
    Kind(strut_lattice, "thin"),
    Kind(foam, "thin"),
    Kind(gravel, "textured"),
    Kind(fibre_composite, "textured"),
    Kind(natural_texture, "textured"),
    Kind(round_inserts, "plain"),
    Kind(dense_inclusion, "plain"),
    Kind(full_container, "plain", widths=(0.9, 0.95)),
    Kind(cracked_block, "layered"),
    Kind(laminate, "layered"),
    Kind(bricks, "layered"),
)
