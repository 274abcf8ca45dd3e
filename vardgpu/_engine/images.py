"""From the solvers' volumes to the images that a user gets."""

import numpy as np

from .._backends.base import Backend
from .._geometry.grid import lattice_of
from .._geometry.plan import Plan
from .._model.limits import UNBOUNDED, Limits
from .._types import Array, Host


class Images:
    """Crops, bins and scales (y, x, z) volumes of the working grid. They stay on the device."""

    def __init__(self, backend: Backend, plan: Plan) -> None:
        self._backend, self._plan = backend, plan
        self._support = backend.upload(lattice_of(plan.grid).support_ranges())
        self._allowed: Array = None
        self._ceiling = UNBOUNDED

    def limit(self, allowed: Array, max_attenuation: float | None) -> None:
        """Images are to be zero where `allowed` is, and the mean at most `max_attenuation`."""
        most = min(max_attenuation or UNBOUNDED, UNBOUNDED)
        near = np.float32(most)
        if max_attenuation and float(near) > most:
            most = float(np.nextafter(near, np.float32(0)))
        self._allowed, self._ceiling = allowed, most

    def mean(self, volume: Array) -> Array:
        return self.deliver(self.cropped(volume), self._plan.reference, self._ceiling)

    def gamma(self, weights: Array) -> Array:
        self._backend.power(weights, weights, -1)
        return self.deliver(self.cropped(weights), self._plan.reference**2)

    def variance(self, cropped: Array) -> Array:
        return self.deliver(cropped, self._plan.reference**2)

    def new_volume(self) -> Array:
        return self._backend.empty(lattice_of(self._plan.working).stored_shape)

    def on_host(self, cropped: Array, power: int = 1) -> Host:
        """`power` is that of attenuation in the volume's unit."""
        return self._backend.download(self.deliver(cropped, self._plan.reference**power))

    def std(self, variance: Array) -> Array:
        self._backend.power(variance, variance, 0.5)
        return self.deliver(variance, self._plan.reference)

    def cropped(self, volume: Array) -> Array:
        """A new (y, x, z) volume on the grid that was asked for."""
        out = self._backend.empty(lattice_of(self._plan.grid).stored_shape)
        first_z, first_y, first_x = np.multiply(self._plan.margins, self._plan.factors)
        self._backend.launch(
            "bin",
            out.size,
            out=out,
            fine=volume,
            nx=out.shape[1],
            nz=out.shape[2],
            fine_nx=volume.shape[1],
            fine_nz=volume.shape[2],
            first_y=first_y,
            first_x=first_x,
            first_z=first_z,
            factor=self._plan.factors[1],
            factor_z=self._plan.factors[0],
        )
        return out

    def deliver(self, volume: Array, unit: float, ceiling: float = UNBOUNDED) -> Array:
        """Scales and masks a cropped volume in place, and returns it shaped like the grid."""
        ny, nx, nz = volume.shape
        self._backend.combine(volume, volume, unit)
        self._backend.launch("mask", ny * nx, volume=volume, support=self._support, nx=nx, nz=nz)
        allowed = None if self._allowed is None else self.cropped(self._allowed)
        Limits(allowed, ceiling).confine(self._backend, volume)
        del allowed  # which makes room for the copy
        return self._backend.permuted(volume, (2, 0, 1)).reshape(self._plan.grid.shape)
