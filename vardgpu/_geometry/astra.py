"""ASTRA's geometry dictionaries, read without importing ASTRA."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError, one_of
from .base import Geometry, VectorGeometry, optics_of, with_vectors
from .grid import Grid, lattice_of
from .scanners import ConeBeam, FanBeam, ParallelBeam

KINDS = ("parallel", "fanflat", "parallel3d", "cone")


def from_astra(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> tuple[Geometry, Grid]:
    """The same scanner and voxels, with the whole box as the support.

    2D arrays carry over unchanged. In 3D, ASTRA's projections are (row, view, column) and its y
    grows with the index: ours are `projections.transpose(1, 0, 2)` and `volume[:, ::-1]`.
    """
    try:
        kind = one_of(
            "proj_geom['type']", proj_geom["type"], [*KINDS, *(f"{k}_vec" for k in KINDS)]
        )
        volume = kind.startswith(("parallel3d", "cone"))
        if volume != ("GridSliceCount" in vol_geom):
            raise InputError(f"proj_geom is {kind!r}, so vol_geom must be {3 if volume else 2}D.")
        grid, offset = _grid(vol_geom, "ZYX" if volume else "YX")
        geometry = _volume_scanner(proj_geom, grid, offset) if volume else _slice_scanner(proj_geom)
    except KeyError as error:
        raise InputError(
            f"The ASTRA geometry has no {error}. Pass (proj_geom, vol_geom), in that order."
        ) from None
    if np.any(offset):  # our grid is centred, so the scanner moves the other way
        vectors = geometry.vectors.copy()
        vectors[:, 3 : 3 + len(offset)] -= offset
        if not optics_of(geometry).parallel:
            vectors[:, : len(offset)] -= offset
        geometry = with_vectors(geometry, vectors)
    return geometry, grid


def _grid(vol_geom: Mapping[str, Any], axes: str) -> tuple[Grid, Any]:
    names = {"X": "GridColCount", "Y": "GridRowCount", "Z": "GridSliceCount"}
    window = vol_geom.get("option", vol_geom.get("options", {}))
    shape = np.array([int(vol_geom[names[axis]]) for axis in axes])
    low, high = (
        np.array(
            [window.get(f"Window{end}{a}", sign * n / 2) for a, n in zip(axes, shape, strict=True)]
        )
        for end, sign in (("Min", -1), ("Max", 1))
    )
    grid = Grid(shape.tolist(), ((high - low) / shape).tolist(), support="box")
    return grid, ((low + high) / 2)[::-1]


def _distances(proj_geom: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "source_distance": proj_geom["DistanceOriginSource"],
        "detector_distance": proj_geom["DistanceOriginDetector"],
    }


def _slice_scanner(proj_geom: Mapping[str, Any]) -> Geometry:
    kind, columns = proj_geom["type"], int(proj_geom["DetectorCount"])
    if kind.endswith("_vec"):
        beam = "fan" if kind == "fanflat_vec" else "parallel"
        return VectorGeometry(proj_geom["Vectors"], beam=beam, columns=columns)
    angles, width = proj_geom["ProjectionAngles"], proj_geom["DetectorWidth"]
    if kind == "parallel":
        return ParallelBeam(angles, columns=columns, pixel_size=width)
    return FanBeam(angles, columns=columns, pixel_size=width, **_distances(proj_geom))


def _volume_scanner(proj_geom: Mapping[str, Any], grid: Grid, offset: Any) -> Geometry:
    kind = proj_geom["type"]
    rows, columns = int(proj_geom["DetectorRowCount"]), int(proj_geom["DetectorColCount"])
    if kind.endswith("_vec"):
        beam = "cone" if kind == "cone_vec" else "parallel"
        return VectorGeometry(proj_geom["Vectors"], beam=beam, rows=rows, columns=columns)
    angles = proj_geom["ProjectionAngles"]
    pixel = (proj_geom["DetectorSpacingY"], proj_geom["DetectorSpacingX"])
    if kind == "cone":
        return ConeBeam(
            angles, rows=rows, columns=columns, pixel_size=pixel, **_distances(proj_geom)
        )
    stack = ParallelBeam(angles, rows=rows, columns=columns, pixel_size=pixel)
    if rows == grid.shape[0] and np.isclose(pixel[0], lattice_of(grid).sides[0]) and not offset[2]:
        return stack
    return VectorGeometry(stack.vectors, beam="parallel", rows=rows, columns=columns)
