"""The projector as the solvers use it: on ranges of views, in the back end's own layout."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backends.base import Backend
from .._geometry.base import Geometry, optics_of
from .._geometry.frames import cameras, view_records
from .._geometry.grid import Grid, lattice_of
from .._geometry.optics import Optics
from .._geometry.pairing import is_upright
from .._types import Array, Host

PLANE_RAY_FLOATS, SPACE_RAY_FLOATS, BEAM_FLOATS, COLUMN_FLOATS = 8, 12, 4, 8
# Voxel means have blurred a smooth object already, so its rays are less than a row high.
SMOOTH_HEIGHT = 0.6


def views_per_batch(optics: Optics, voxels: int, least_rays: int) -> int:
    """Enough views to outweigh a sweep over the volume, and few enough to need little memory."""
    rays = max(least_rays, voxels // 4) if optics.planar else max(least_rays // 4, voxels // 8)
    return int(np.clip(rays // (optics.columns * optics.rows), 1, optics.views))


class ViewProjector:
    """Volumes are (y, x, z) and zero outside the support; projections are (view, column, row).

    Args:
        scale: multiplies every length.
        wide: average over each detector pixel, in place of the thin ray through its centre.
        order: which of the geometry's views, and in what order.
        least_rays: in a batch, if that is more than the back end asks for.

    Attributes:
        height: of an upright cone's rays, in rows. A thin ray sees only the nearest slice, and
            so draws ripples along z.
        positive: no weight may be negative, as a curvature needs. Only a warp has such weights.
    """

    def __init__(
        self,
        backend: Backend,
        geometry: Geometry,
        grid: Grid,
        *,
        scale: float = 1.0,
        wide: bool = False,
        order: Host | slice = slice(None),
        least_rays: int = 0,
    ) -> None:
        self.backend, self._grid = backend, grid
        self._unit = self._scale = scale
        self._optics = optics = optics_of(geometry)
        self._records = backend.upload(view_records(optics, grid)[order])
        self._cameras = backend.upload(cameras(optics, grid)[order])
        self._support = backend.upload(lattice_of(grid).support_ranges())
        self.views = len(self._records)
        self.volume_shape = lattice_of(grid).stored_shape
        self.supported = (
            int(np.diff(lattice_of(grid).support_ranges()).sum()) * lattice_of(grid).shape[0]
        )  # voxels
        self.view_shape = (geometry.columns, geometry.rows or 1)
        least_rays = max(least_rays, backend.batch_rays)
        self.batch = views_per_batch(optics, int(np.prod(grid.shape)), least_rays)

        # One slice's rays serve a whole stack and are kept; rays in space are traced as needed.
        # An upright cone's columns have paths in the plane, which are kept too.
        self.upright = upright = not wide and is_upright(optics, grid)
        self._in_plane = planar = optics.planar or upright
        self._columns = self._scaled = None
        if upright:
            self._columns = backend.empty((self.views, geometry.columns, COLUMN_FLOATS))
            self._scaled = [backend.empty((self.batch, *self.view_shape)) for _ in range(2)]
        table = (self.views, geometry.columns) if planar else (self.batch, *self.view_shape)
        self._rays = backend.empty((*table, PLANE_RAY_FLOATS if planar else SPACE_RAY_FLOATS))
        self._beams = backend.empty((*table, BEAM_FLOATS)) if wide else None
        self.height, self.positive = 0.0, False
        self._traced = range(0)
        self._tables: dict[range, dict[str, Any]] = {}

    def batches(self, views: range) -> Iterator[range]:
        """Cuts a range of views into nearly equal ones that `forward` and `back` accept."""
        count = -(-len(views) // self.batch)
        for k in range(count):
            yield views[len(views) * k // count : len(views) * (k + 1) // count]

    def forward(
        self,
        views: range,
        mean: Array,
        rays: Array,
        square: Array = None,
        square_rays: Array = None,
    ) -> None:
        """rays = Φ mean and, if given, square_rays = (Φ⊙Φ) square."""
        self._project(False, views, mean, rays, square, square_rays, False)

    def back(
        self,
        views: range,
        rays: Array,
        mean: Array,
        square_rays: Array = None,
        square: Array = None,
        *,
        add: bool = False,
    ) -> None:
        """The transpose of `forward`; it replaces the volumes, or adds to them."""
        self._project(True, views, mean, rays, square, square_rays, add)

    def rescale(self, factor: float) -> None:
        """Makes every length this many times what it was at first."""
        self._scale, self._traced, self._tables = factor * self._unit, range(0), {}

    def mask(self, volume: Array) -> None:
        """Zeroes what lies outside the support."""
        ny, nx, nz = self.volume_shape
        self.backend.launch("mask", ny * nx, volume=volume, support=self._support, nx=nx, nz=nz)

    def fill(self, volume: Array, value: float) -> Array:
        """Sets the support to `value` and the rest to zero."""
        self.backend.combine(volume, c=value)
        self.mask(volume)
        return volume

    def _project(
        self,
        back: bool,
        views: range,
        mean: Array,
        mean_rays: Array,
        square: Array,
        square_rays: Array,
        add: bool,
    ) -> None:
        tables = self._tables.get(views) or self._tables_for(views)
        if back and self._scaled:
            mean_rays, square_rays = self._times_length(tables, mean_rays, square_rays)
        self.backend.project(
            back,
            self._optics.planar,
            mean=mean,
            square=square,
            mean_rays=mean_rays,
            square_rays=square_rays,
            accumulate=add,
            height=self.height,
            **tables,
        )

    def _tables_for(self, views: range) -> dict[str, Any]:
        """The kernels' arguments that depend on the views alone, kept while their rays are."""
        if views[0] not in self._traced or views[-1] not in self._traced:
            self._trace(range(self.views) if self._in_plane else views)
        traced = slice(views.start - self._traced.start, views.stop - self._traced.start)
        self._tables[views] = {
            "rays": self._rays[traced],
            "beams": None if self._beams is None else self._beams[traced],
            "upright": None if self._columns is None else self._columns[traced],
            "cameras": self._cameras[views.start : views.stop],
            "support": self._support,
            **dict(zip(("ny", "nx", "nz"), self.volume_shape, strict=True)),
            "views": len(views),
            "columns": self.view_shape[0],
            "rows": self.view_shape[1],
            "curved": self._optics.curved,
        }
        return self._tables[views]

    def _times_length(
        self, tables: dict[str, Any], mean_rays: Array, square_rays: Array
    ) -> tuple[Array, Array]:
        assert self._scaled
        runs = -(-tables["rows"] // self.backend.lanes)
        self.backend.launch(
            "scale_by_length",
            tables["views"] * tables["columns"] * runs,
            mean_out=self._scaled[0],
            square_out=self._scaled[1],
            mean_rays=mean_rays,
            square_rays=square_rays,
            **{name: tables[name] for name in ("rays", "upright", "rows")},
        )
        return self._scaled[0], None if square_rays is None else self._scaled[1]

    def _trace(self, views: range) -> None:
        ny, nx, nz = self.volume_shape
        side_z, side_y, side_x = (side * self._scale for side in lattice_of(self._grid).sides)
        columns, rows = self.view_shape[0], 0 if self._in_plane else self.view_shape[1]
        self.backend.launch(
            "trace",
            len(views) * columns * max(rows, 1),
            views=self._records[views.start : views.stop],
            rays=self._rays,
            beams=self._beams,
            upright=self._columns,
            side_y=side_y,
            side_x=side_x,
            side_z=side_z,
            ny=ny,
            nx=nx,
            nz=nz,
            columns=columns,
            rows=rows,
            cylinder=self._grid.support == "cylinder",
        )
        self._traced, self._tables = views, {}
