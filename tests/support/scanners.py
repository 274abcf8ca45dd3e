"""Small scanners of every kind, with no ray along a voxel face."""

import numpy as np

import vardgpu as vg

ANGLES = 0.13 + np.linspace(0, 2 * np.pi, 11, endpoint=False)
FAN = {"pixel_size": 1.7, "source_distance": 31.0, "detector_distance": 17.0}
CONE = {**FAN, "rows": 9, "columns": 14}
SLICE = vg.Grid((13, 16), (1.1, 0.9))
VOLUME = vg.Grid((7, 10, 9), (1.2, 0.9, 1.05))


def _jittered(vectors):
    return vectors + np.random.default_rng(5).normal(0, 0.1, vectors.shape)


def _stack(rows):
    return vg.FanBeam(ANGLES[:5], columns=13, rows=rows, **FAN), vg.Grid((rows, 8, 9), 1.3)


SCANNERS = {
    "parallel": (vg.ParallelBeam(ANGLES, columns=21, pixel_size=0.8, center=9.3), SLICE),
    "parallel-box": (
        vg.ParallelBeam(ANGLES, columns=50, pixel_size=0.4),
        vg.Grid((9, 12), support="box"),
    ),
    "fan": (vg.FanBeam(ANGLES, columns=19, center=8.25, **FAN), SLICE),
    "fan-long": (
        vg.FanBeam(ANGLES, columns=19, **{**FAN, "pixel_size": 2.3}),
        vg.Grid((40, 37), 0.5),
    ),
    "fan-many": (vg.FanBeam(0.01 + np.arange(96) * 0.0655, columns=23, **FAN), vg.Grid((19, 18))),
    "curved": (vg.FanBeam(ANGLES, columns=19, center=10.4, curved=True, **FAN), SLICE),
    **{f"stack-{rows}": _stack(rows) for rows in (2, 3, 8, 21)},
    "fan-vectors": (
        vg.VectorGeometry(
            _jittered(vg.FanBeam(ANGLES, columns=19, **FAN).vectors[:, [0, 1, 3, 4, 6, 7]]),
            beam="fan",
            columns=19,
        ),
        SLICE,
    ),
    "cone": (vg.ConeBeam(ANGLES, center=6.1, center_row=4.4, **CONE), VOLUME),
    "cone-tilted": (vg.ConeBeam(ANGLES, detector_tilt=(0.2, -0.15, 0.1), **CONE), VOLUME),
    "helix": (vg.ConeBeam(2.1 * ANGLES, pitch=3.0, **CONE), VOLUME),
    "cone-laminography": (vg.ConeBeam(ANGLES, axis_tilt=0.75, **CONE), VOLUME),
    "laminography": (vg.Laminography(ANGLES, rows=9, columns=12, axis_tilt=1.0), VOLUME),
    "cone-vectors": (
        vg.VectorGeometry(
            _jittered(vg.ConeBeam(ANGLES, **CONE).vectors), beam="cone", rows=9, columns=14
        ),
        vg.Grid((7, 10, 9), support="box"),
    ),
}


def small_scan(kind="inserts", side=24, views=32, photons=1e4, rows=None, **scanner):
    """(scan, grid, truth) for a parallel beam over 180°."""
    angles = np.linspace(0, np.pi, views, endpoint=False)
    geometry = vg.ParallelBeam(angles, **{"columns": side + 3, "rows": rows, **scanner})
    grid = vg.Grid((rows, side, side) if rows else (side, side))
    truth = 4 / side * vg.phantom(grid, kind)
    return vg.simulate(truth, geometry, grid, photons=photons, device="cpu"), grid, truth


def paper_scanner(side=256):
    views = 1372 * side // 256
    geometry = vg.FanBeam(
        np.arange(views) * 2 * np.pi / views,
        columns=2 * side,
        pixel_size=0.80687 * 256 / side,
        source_distance=400,
        detector_distance=400,
        center=side - 0.75,
    )
    return geometry, vg.Grid((side, side), 200 / side)


METHODS = {
    "vard": {},
    "vard-paper": {"solver": "paper", "max_passes": 15},
    "vard-complete": {"prior": "complete", "strength": 2},
    "vard-identity": {"prior": "identity", "strength": 1},
    "vard-oversampled": {"oversample": 2, "strength": 2, "max_passes": 20},
    "mle": {"method": "mle", "max_passes": 30},
    "mle-paper": {"method": "mle", "solver": "paper", "max_passes": 15},
    "map": {"method": "map", "beta": 300, "delta": 0.05},
    "map-paper": {"method": "map", "beta": 300, "delta": 0.05, "solver": "paper", "max_passes": 15},
    "l2": {"method": "reweighted-l2", "epsilon": 1e-2},
    "l2-paper": {
        "method": "reweighted-l2",
        "epsilon": 1e-2,
        "prior": "complete",
        "solver": "paper",
        "max_passes": 15,
    },
    "sbl": {"method": "sbl", "probes": 4, "max_passes": 60},
    "fbp": {"method": "fbp", "filter": "hann"},
}


def solve(scan, grid=None, **options):
    return vg.reconstruct(scan, grid, device="cpu", **options)


def fine_scan(geometry, side, kind="inserts", photons=1e5, peak=3.0):
    """A scan of an object `side` unit voxels wide, made on a finer grid; and the object."""
    fine = vg.Grid((2 * side, 2 * side), 0.5)
    image = peak / side * vg.phantom(fine, kind)
    scan = vg.simulate(image, geometry, fine, photons=photons, subrays=2, device="cpu")
    return scan, image.reshape(side, 2, side, 2).mean(axis=(1, 3))
