"""An object's truth and line integrals, with none of vardgpu's code."""

import dataclasses
import functools
import hashlib
import os
from pathlib import Path

import numpy as np
import scipy.sparse
from common import binned

from .drawing import Array, Points
from .plan import KINDS, Setup, stream

CONE_HEIGHT = 0.7  # of the grid's, so that the object's ends are in view


def simulated(setup: Setup, cache: Path | None) -> dict[str, Array]:
    """The truth and the feature, (z, y, x); and line integrals, (view, row, ray, column, ray)."""
    if cache is None:
        return _simulate(setup)
    key = hashlib.sha256(_code() + repr(dataclasses.astuple(setup)).encode()).hexdigest()[:16]
    path = cache / f"{setup.kind}-{key}.npz"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(draft, **_simulate(setup))
        draft.replace(path)
    with np.load(path) as kept:
        return dict(kept)


@functools.cache
def _code() -> bytes:
    """So that a change to an object is never hidden by the cache."""
    names = ("drawing", "choosing", "reported", "projection")
    return b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in names)


def _simulate(setup: Setup) -> dict[str, Array]:
    finer = {"slice": 4, "stack": 3, "cone": 3}.get(setup.layout, 2)
    values, feature = _drawn(setup, finer)
    lines = (_cone_lines if setup.beam == "cone" else _planar_lines)(setup, values, finer)
    truth, feature = (
        binned(image[0], finer)[None] if setup.rows == 1 else binned(image, finer)
        for image in (values, feature)
    )
    lines = lines.reshape(setup.views, setup.rows, -1, setup.columns, finer)
    return {"truth": truth, "feature": feature, "lines": lines}


def _centres(count: int, finer: int) -> Array:
    return ((np.arange(count * finer) + 0.5) / finer - count / 2).astype(np.float32)


def _drawn(setup: Setup, finer: int) -> tuple[Array, Array]:
    """The object at fine points, and what its feature adds to it."""
    random = stream(setup.seed, setup.kind, setup.number, "object")
    across = _centres(setup.columns, finer)
    up = _centres(setup.rows, finer if setup.rows > 1 else 1)
    z, y, x = np.meshgrid(up, -across, across, indexing="ij", sparse=True)
    bearing, rotation = random.uniform(0, 2 * np.pi, 2)
    if random.random() < 0.2:  # square to the grid and to the first view
        rotation = 0.0
    # Most objects twist and taper along z. The others are the same in every row, but for texture.
    twist, taper = random.uniform([-0.3, 0], [0.3, 0.15]) * (random.random() < 0.7)
    place = (x + 1j * y - setup.off_axis * np.exp(1j * bearing)) / setup.radius
    place = place * np.exp(-1j * (rotation + twist * z / setup.columns * 2))
    place = (place * (1 + taper * (z - up[0]) / setup.columns)).astype(np.complex64)
    inside = np.abs(place) < 1
    if setup.beam == "cone":
        inside &= np.abs(z) < min(CONE_HEIGHT * setup.rows / 2, 2 * setup.radius)
    height = np.broadcast_to(z / setup.radius, place.shape)[inside]
    points = Points(place.real[inside], place.imag[inside], height, 1 / setup.radius)
    drawn, without = KINDS[setup.kind].draw(points, random)
    values, feature = np.zeros((2, *place.shape), np.float32)
    values[inside] = np.maximum(drawn, 0)
    if without is not None:
        feature[inside] = values[inside] - np.maximum(without, 0)
    return values, feature


def _planar_lines(setup: Setup, values: Array, finer: int) -> Array:
    """(view, fine row, fine column), by ASTRA, with the detector through the axis."""
    import astra

    along = np.stack([np.cos(setup.angles), np.sin(setup.angles)], axis=1)
    source = (setup.source or 1) * along[:, ::-1] * [1, -1]
    middle = ((setup.columns - 1) / 2 - setup.center) * along
    # ASTRA's lengths are fine voxels.
    vectors = np.hstack([finer * source, finer * middle, along])
    beam, model = ("fanflat_vec", "line_fanflat") if setup.source else ("parallel_vec", "line")
    rays = astra.create_proj_geom(beam, finer * setup.columns, vectors)
    projector = astra.create_projector(model, rays, astra.create_vol_geom(*values.shape[1:]))
    rows = []
    for image in values:
        handle, sinogram = astra.create_sino(image, projector)
        astra.data2d.delete(handle)
        rows.append(sinogram / finer)
    astra.projector.delete(projector)
    return np.stack(rows, axis=1)


def _cone_lines(setup: Setup, values: Array, finer: int) -> Array:
    """(view, fine row, fine column), by marching through planes parallel to the detector.

    In such a plane, a ray's x and y depend only on its column, and its z only on its row.
    """
    assert setup.source
    slices, side, _ = values.shape
    depth, up = _centres(setup.columns, finer), _centres(setup.rows, finer)
    depth = depth[np.abs(depth) < setup.radius + setup.off_axis + 1]
    across = _centres(setup.columns, finer) + (setup.columns - 1) / 2 - setup.center
    spread = 1 + depth / setup.source
    # (plane × slice, row): linear interpolation along z.
    rises = np.maximum(1 - finer * np.abs(up[:, None] - spread[:, None, None] * up), 0)
    rises = scipy.sparse.csr_array(rises.reshape(-1, len(up)).T.astype(np.float32))
    pillars = np.ascontiguousarray(values.reshape(slices, -1).T)
    places = (across[:, None] * spread + 1j * depth).ravel()
    lines = []
    for angle in setup.angles:
        at = finer * places * np.exp(1j * angle)
        planes = _bilinear((side - 1) / 2 - at.imag, (side - 1) / 2 + at.real, side) @ pillars
        lines.append(rises @ planes.reshape(len(across), -1).T)
    steps = np.sqrt(1 + (across**2 + up[:, None] ** 2) / setup.source**2) / finer
    return (np.stack(lines) * steps).astype(np.float32)


def _bilinear(row: Array, column: Array, side: int) -> scipy.sparse.csr_array:
    """Samples a flattened square image, whose border must be empty."""
    (i, a), (j, b) = (np.divmod(np.clip(at, 0, side - 1.001), 1) for at in (row, column))
    weights = np.stack([(1 - a) * (1 - b), (1 - a) * b, a * (1 - b), a * b], axis=1)
    index = (i * side + j).astype(int)[:, None] + [0, 1, side, side + 1]
    parts = weights.ravel().astype(np.float32), index.ravel(), 4 * np.arange(len(row) + 1)
    return scipy.sparse.csr_array(parts, shape=(len(row), side * side))
