"""The other packages, given the same problem as we are."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import vardgpu as vg
from vardgpu._backends.cpu import CpuBackend
from vardgpu._geometry.base import optics_of
from vardgpu._geometry.grid import lattice_of
from vardgpu._types import Host


def best_on_lattice(
    error: Callable[..., float], start: tuple[int, ...], reach: int
) -> tuple[float, tuple[int, ...]]:
    """Steps along each axis from `start` for as long as the error falls; returns it and where."""
    error = functools.cache(error)
    here = start
    for _ in range(2):
        for axis, step in itertools.product(range(len(start)), (1, -1)):
            while abs(here[axis] + step - start[axis]) <= reach:
                there = (*here[:axis], here[axis] + step, *here[axis + 1 :])
                if error(*there) > 0.998 * error(*here):
                    break
                here = there
    return error(*here), here


def svmbir_reconstruction(scan: vg.Scan, grid: vg.Grid, **settings: Any) -> Host:
    """With transmission weights. It builds its matrix on first use, and caches it on disk."""
    import svmbir

    geometry: Any = scan.geometry
    flat = np.broadcast_to(scan.flat, geometry.shape)
    shape = (len(geometry.angles), -1, geometry.columns)
    lines = np.log(np.maximum(flat, 0.5) / np.maximum(scan.counts, 0.5)).reshape(shape)
    scanner: dict[str, Any] = {"angles": 1.5 * np.pi - geometry.angles}
    if isinstance(geometry, vg.FanBeam):
        distance = geometry.source_distance + geometry.detector_distance
        scanner = {
            "angles": np.pi / 2 - geometry.angles,
            "geometry": "fan-flat",
            "dist_source_detector": distance,
            "magnification": distance / geometry.source_distance,
        }
    image = svmbir.recon(
        lines.astype(np.float32),
        weights=(np.exp(-lines) * (flat > 0).reshape(shape)).astype(np.float32),
        delta_channel=geometry.pixel_size,
        delta_pixel=grid.voxel_size,
        center_offset=geometry.center - (geometry.columns - 1) / 2,
        num_rows=grid.shape[-2],
        num_cols=grid.shape[-1],
        roi_radius=lattice_of(grid).radius,
        num_threads=CpuBackend().threads,
        verbose=0,
        **scanner,
        **settings,
    )
    return np.asarray(image).reshape(grid.shape)


def astra_geometries(geometry: Any, grid: vg.Grid) -> tuple[dict[str, Any], dict[str, Any]]:
    """(proj_geom, vol_geom): 2D for one slice, else 3D. A stack must be a parallel beam."""
    import astra

    x, y, z = lattice_of(grid).half_extent
    if geometry.rows is None:
        kind = "parallel_vec" if optics_of(geometry).parallel else "fanflat_vec"
        vectors = geometry.vectors[:, [0, 1, 3, 4, 6, 7]].copy()
        volume = astra.create_vol_geom(*grid.shape, -x, x, -y, y)
        return astra.create_proj_geom(kind, geometry.columns, vectors), volume
    kind = "parallel3d_vec" if optics_of(geometry).parallel else "cone_vec"
    nz, ny, nx = grid.shape
    return (
        astra.create_proj_geom(kind, geometry.rows, geometry.columns, geometry.vectors.copy()),
        astra.create_vol_geom(ny, nx, nz, -x, x, -y, y, -z, z),
    )


def rtk_pair(geometry: Any, grid: vg.Grid) -> Callable[[], object]:
    """RTK's Joseph forward and back projection, for a circular cone beam."""
    import itk
    from itk import RTK

    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    for degrees in np.rad2deg(geometry.angles):
        orbit.AddProjection(
            geometry.source_distance, geometry.source_distance + geometry.detector_distance, degrees
        )

    def centred(values: Host, spacing: float) -> Any:
        image = itk.image_from_array(values)
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([-(side - 1) / 2 * spacing for side in values.shape[::-1]])
        return image

    kind = itk.Image[itk.F, 3]
    volume = centred(np.ones(grid.shape, np.float32), lattice_of(grid).sides[0])

    def run(step: Any, blank: Any, source: Any) -> Any:
        step.SetInput(0, blank)
        step.SetInput(1, source)
        step.SetGeometry(orbit)
        step.Update()
        return step.GetOutput()

    def pair() -> None:
        blank = centred(np.zeros(geometry.shape, np.float32), geometry.pixel_size)
        rays = run(RTK.JosephForwardProjectionImageFilter[kind, kind].New(), blank, volume)
        rays.DisconnectPipeline()
        blank = centred(np.zeros(grid.shape, np.float32), lattice_of(grid).sides[0])
        assert itk.array_view_from_image(
            run(RTK.JosephBackProjectionImageFilter[kind, kind].New(), blank, rays)
        ).any()

    return pair
