"""The other packages, given the same problem as we are."""

from typing import Any

import numpy as np

import vardgpu as vg
from vardgpu._types import Host


def svmbir_reconstruction(scan: vg.Scan, grid: vg.Grid, **settings: Any) -> Host:
    """With transmission weights. It builds its matrix on first use, and caches it on disk."""
    import svmbir

    from vardgpu._backends.cpu import CpuBackend

    geometry: Any = scan.geometry
    flat = np.broadcast_to(scan.flat, geometry.shape)
    shape = (len(geometry.angles), -1, geometry.columns)
    lines = np.log(np.maximum(flat, 0.5) / np.maximum(scan.counts, 0.5)).reshape(shape)
    scanner: dict[str, Any] = {"angles": 1.5 * np.pi - geometry.angles}
    if isinstance(geometry, vg.FanBeam):  # its fan's detector runs the other way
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
        roi_radius=grid._radius,
        num_threads=CpuBackend().threads,
        verbose=0,
        **scanner,
        **settings,
    )
    return np.asarray(image).reshape(grid.shape)


def astra_geometries(geometry: Any, grid: vg.Grid) -> tuple[dict[str, Any], dict[str, Any]]:
    """(proj_geom, vol_geom): 2D for one slice, else 3D. A stack must be a parallel beam."""
    import astra

    x, y, z = grid._half_extent
    if geometry.rows is None:
        kind = "parallel_vec" if geometry._parallel else "fanflat_vec"
        vectors = geometry.vectors[:, [0, 1, 3, 4, 6, 7]].copy()
        volume = astra.create_vol_geom(*grid.shape, -x, x, -y, y)
        return astra.create_proj_geom(kind, geometry.columns, vectors), volume
    kind = "parallel3d_vec" if geometry._parallel else "cone_vec"
    nz, ny, nx = grid.shape
    return (
        astra.create_proj_geom(kind, geometry.rows, geometry.columns, geometry.vectors.copy()),
        astra.create_vol_geom(ny, nx, nz, -x, x, -y, y, -z, z),
    )
