"""Simulated detector frames, and the files that they are stored in."""

from dataclasses import dataclass

import h5py
import numpy as np
import tifffile

import vardgpu as vg

GAIN, DARK, PHOTONS = 2.5, 100, 8000


@dataclass
class Frames:
    views: np.ndarray
    flats: np.ndarray
    darks: np.ndarray
    degrees: np.ndarray
    lines: np.ndarray
    truth: np.ndarray
    grid: vg.Grid


def record(geometry=None, side=40, rows=3, views=60, center=None, level=1.0, pattern=0.0, seed=0):
    """Frames with a gain, a dark level and an uneven beam, which `level` scales in the views."""
    angles = np.linspace(0, np.pi, views, endpoint=False)
    geometry = geometry or vg.ParallelBeam(angles, columns=side + 16, rows=rows, center=center)
    grid = vg.Grid((geometry.rows, side, side))
    truth = np.broadcast_to(3 / side * vg.phantom(vg.Grid((side, side)), "inserts"), grid.shape)
    truth = truth * np.linspace(0.8, 1.2, geometry.rows)[:, None, None]
    lines = vg.Projector(geometry, grid, "cpu", detector_width=True).forward(truth)
    random = np.random.default_rng(seed)
    beam = (
        PHOTONS
        * (1 - 0.2 * np.linspace(-1, 1, geometry.columns) ** 2)
        * np.ones((geometry.rows, 1))
    )
    stripes = 1 + pattern * random.normal(size=beam.shape)

    def read_out(photons):
        return (
            (GAIN * random.poisson(photons) + random.normal(DARK, 2, photons.shape))
            .round()
            .astype(np.uint16)
        )

    return Frames(
        read_out(np.reshape(level, (-1, 1, 1)) * beam * stripes * np.exp(-lines)),
        read_out(np.stack([beam] * 8)),
        read_out(np.zeros((6, *beam.shape))),
        np.rad2deg(geometry.angles),
        lines,
        truth,
        grid,
    )


def write_exchange(path, frames, **changes):
    """A change of None leaves that dataset out."""
    datasets = {
        "data": frames.views,
        "data_white": frames.flats,
        "data_dark": frames.darks,
        "theta": frames.degrees,
    }
    with h5py.File(path, "w") as file:
        for name, values in {**datasets, **changes}.items():
            if values is not None:
                file[f"exchange/{name}"] = values
    return path


def write_nxtomo(path, frames, entry="entry0000", mode="w", later_flats=None):
    stacks = [(frames.darks, 2), (frames.flats, 1), (frames.views, 0), (frames.views[:1] * 0, 3)]
    stacks += [] if later_flats is None else [(later_flats, 1)]
    keys = np.concatenate([np.full(len(stack), key) for stack, key in stacks])
    degrees = np.zeros(len(keys))
    degrees[keys == 0] = frames.degrees
    with h5py.File(path, mode) as file:
        file[f"{entry}/definition"] = "NXtomo"
        file[f"{entry}/instrument/detector/data"] = np.concatenate([stack for stack, _ in stacks])
        file[f"{entry}/instrument/detector/image_key"] = keys
        file[f"{entry}/sample/rotation_angle"] = degrees
    return path


def write_tiffs(folder, frames, **options):
    folder.mkdir()
    for name, stack in (("tomo", frames.views), ("flat", frames.flats), ("dark", frames.darks)):
        for number, frame in enumerate(stack, 1):
            tifffile.imwrite(
                folder / f"{name}_{number}.tif", frame, photometric="minisblack", **options
            )
    np.savetxt(folder / "angles.txt", frames.degrees)
    return folder


def lines_of(scan):
    """Post-log projections; NaN where a ray is left out."""
    flat = np.where(scan.flat > 0, scan.flat, np.nan)
    return np.log(flat / np.maximum(scan.counts, 0.5))
