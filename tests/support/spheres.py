"""Exact projections of spheres and upright rods, for any scanner. No projector of ours is used."""

import h5py
import numpy as np

import vardgpu as vg

# x, y, z (None for a rod), radius and attenuation, for a field whose radius is 1.
OBJECT = [
    (0.05, -0.03, None, 0.7, 0.8),
    (-0.3, 0.2, None, 0.18, 0.9),
    (0.35, 0.25, None, 0.12, -0.8),
    (0.15, -0.4, 0.0, 0.15, 1.2),
]
PHOTONS = 5000


def chords(geometry, shapes=OBJECT, field=None, shifts=0.0, lean=0.0):
    """(view, row, column). `shifts` moves each shadow along the columns, and `lean` turns it."""
    grid = geometry.default_grid()
    field = field or grid.shape[-1] * np.ravel(grid.voxel_size)[-1] / 2
    source, centre, u, v = (part[:, None, None] for part in np.split(geometry.vectors, 4, axis=1))
    rows = geometry.rows or 1
    up, across = np.indices((rows, geometry.columns))[..., None] - 0.0
    up, across = up - (rows - 1) / 2, across - (geometry.columns - 1) / 2
    across, up = (
        across * np.cos(lean) - up * np.sin(lean),
        across * np.sin(lean) + up * np.cos(lean),
    )
    pixel = centre + (across - np.reshape(shifts, (-1, 1, 1, 1))) * u + up * v
    parallel = isinstance(geometry, vg.ParallelBeam) or getattr(geometry, "beam", "") == "parallel"
    ray = source + 0 * pixel if parallel else pixel - source
    ray[..., 2] *= not isinstance(geometry, vg.FanBeam)
    ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
    lines = 0
    for x, y, z, radius, attenuation in shapes:
        axes = 2 if z is None else 3
        gap, step = (pixel / field - [x, y, z or 0])[..., :axes], ray[..., :axes]
        a, b, c = (step**2).sum(-1), (gap * step).sum(-1), (gap**2).sum(-1) - radius**2
        lines = lines + attenuation * 2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a
    return lines


def expose(lines, photons=PHOTONS, seed=0):
    return np.random.default_rng(seed).poisson(photons * np.exp(-lines)).astype(np.uint16)


def write_scan(path, views, angles=None, flats=PHOTONS):
    """`flats` is a level, frames or None."""
    with h5py.File(path, "w") as file:
        file["exchange/data"] = views
        if angles is not None:
            file["exchange/theta"] = np.rad2deg(angles)
        if np.ndim(flats):
            file["exchange/data_white"] = flats
        elif flats:
            file["exchange/data_white"] = expose(np.zeros((8, *views.shape[1:])), flats, seed=1)
    return path


def turn(views, degrees=360):
    return np.deg2rad(np.arange(views) * degrees / views)


def scanner(beam, angles, rows=4, columns=64, **more):
    """A geometry, and the options of `load` that describe it."""
    lengths = {
        "pixel_size": 2.0,
        "source_distance": 2.0 * columns,
        "detector_distance": 2.0 * columns,
    }
    if beam == "parallel":
        return vg.ParallelBeam(angles, rows=rows, columns=columns, **more), {}
    kind = vg.FanBeam if beam == "fan" else vg.ConeBeam
    return kind(angles, rows=rows, columns=columns, **lengths, **more), {"beam": beam, **lengths}
