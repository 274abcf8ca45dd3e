"""Errors in the pixels' gains, which make rings. They are solved for with the image."""

import numpy as np

from .._backends.base import Backend
from .._types import Array, Host

# The prior on the image would gladly give up a true tube on the axis for stripes. So no offset
# leaves its first estimate by more than this many standard deviations.
BOUND = 2.5
DAMPING = 8.0  # the image's step leaves this little room before momentum would diverge


class Offsets:
    """What each pixel adds to its line integrals. All arrays are (1, column, row).

    Attributes:
        values: at the last full pass, where the data term has this `gradient` and `curvature`.
        precision: of their prior, which is then divided by the noise scale as the data term is.
        moved: how far the values have gone since then.
        ahead: the same with momentum, where the next subset is evaluated.
    """

    def __init__(self, backend: Backend, first: Host, variance: Host, noise_scale: float) -> None:
        """`first` and `variance` are (column, row)."""
        self._backend, self._noise_scale = backend, noise_scale
        self._first, self.values, self.precision = (
            backend.upload(np.array(frame[None], np.float32, order="C"))
            for frame in (first, first, noise_scale / variance)
        )
        arrays = (backend.zeros(self.values.shape) for _ in range(5))
        self.moved, self.ahead, self.gradient, self.curvature, self._subset = arrays

    def _sum(self, out: Array, rays: Array, add: bool) -> None:
        self._backend.launch(
            "sum_views", out.size, out=out, rays=rays, views=len(rays), accumulate=add
        )

    def collect(self, slopes: Array, weights: Array, add: bool) -> None:
        """From a batch of a full pass."""
        self._sum(self.gradient, slopes, add)
        self._sum(self.curvature, weights, add)

    def collect_change(self, changes: Array, add: bool) -> None:
        """From a batch of a subset."""
        self._sum(self._subset, changes, add)

    def step(self, subset_scale: float, momentum: float) -> None:
        self._backend.launch(
            "offset_step",
            self.values.size,
            moved=self.moved,
            ahead=self.ahead,
            momentum=momentum,
            damping=DAMPING,
            subset_gradient=self._subset,
            subset_scale=subset_scale,
            bound=BOUND * self._noise_scale**0.5,
            offsets=self.values,
            first=self._first,
            gradient=self.gradient,
            curvature=self.curvature,
            precision=self.precision,
        )

    def set_noise_scale(self, noise_scale: float) -> None:
        self._backend.combine(self.precision, self.precision, noise_scale / self._noise_scale)
        self._noise_scale = noise_scale

    def prior_sum(self, out: Array) -> None:
        """Writes twice the prior's term into `out`."""
        self._backend.multiply(self._subset, self.precision, self.values)
        self._backend.total("dot", self.values.size, out, x=self._subset, y=self.values)

    def advance(self, sign: float = 1.0) -> None:
        """Adds `moved` to the values, or with a sign of −1 takes it back."""
        self._backend.combine(self.values, self.values, 1.0, self.moved, sign)

    def drop_momentum(self) -> None:
        self._backend.combine(self.ahead, self.moved)

    def hold(self) -> None:
        self._backend.combine(self.ahead, self.ahead, 1.0, self.moved, -1.0)
        self._backend.combine(self.moved)
