"""Errors in the pixels' gains, which make rings. They are solved for with the image."""

import numpy as np

from .._backends.base import Backend
from .._types import Array, Host

APART = 4.0  # standard deviations beyond which a pixel is a fault of its own, and is not shrunk
# The prior on the image would gladly give up a true tube on the axis for stripes. So no offset
# passes this many times the spread.
BOUND = 2.5
SHARP_BEND = 4.0  # spreads; a mean projection that bends more shows a true edge, and no ring
DAMPING = 8.0  # the image's step leaves this little room before momentum would diverge


class Offsets:
    """What each pixel adds to its line integrals. All arrays are (1, column, row).

    Attributes:
        values: at the last full pass, where the data term has this `gradient` and `curvature`.
        moved: how far the values have gone since then.
        ahead: the same with momentum, where the next subset is evaluated.
        dimness: the most that each has been darker than the fit, which marks a failing pixel.
        free: whether the solver's steps move them.
        mirrors: (column,) on the host, each one's place across the axis, or NaN if it has none.
    """

    def __init__(self, backend: Backend, view_shape: tuple[int, int], mirrors: Host) -> None:
        self.mirrors, (columns, rows) = mirrors, view_shape
        sums = (mirrors + np.arange(columns))[np.isfinite(mirrors)]
        mirror = round(sums.mean()) if sums.size else -columns
        self._detector = {"columns": columns, "rows": rows, "mirror": mirror}
        self._backend, self.free, self._bound = backend, False, 0.0
        arrays = [backend.zeros((1, *view_shape)) for _ in range(9)]
        self.values, self.moved, self.ahead, self.precision = arrays[:4]
        self.gradient, self.curvature, self._subset, self.dimness, self._profile = arrays[4:]
        self._views, self._common = 0, 0.0  # in the profile; the precision of an ordinary pixel

    def _sum(self, out: Array, rays: Array, add: bool) -> None:
        self._backend.launch(
            "sum_views", out.size, out=out, rays=rays, views=len(rays), accumulate=add
        )

    def collect(self, slopes: Array, weights: Array, lines: Array, add: bool) -> None:
        """From a batch of a full pass."""
        self._views = add * self._views + len(lines)
        self._sum(self._profile, lines, add)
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
            bound=self._bound,
            **self._state(),
        )

    def release(self, spread: float, noise_scale: float) -> None:
        """Lets the steps move them, if there is any spread."""
        self.free, self._bound = spread > 0, BOUND * noise_scale**0.5
        self._common = noise_scale / spread**2 if spread else 0.0

    def clear(self) -> None:
        self.free = False
        for array in (self.values, self.moved, self.ahead, self.precision):
            self._backend.combine(array)

    def set_prior(self, spread: float, noise_scale: float) -> None:
        self.release(spread, noise_scale)
        self._backend.launch(
            "offset_precision",
            self.values.size,
            profile=self._profile,
            views=self._views,
            sharp_bend=SHARP_BEND * spread * self._views,
            variance=spread**2,
            noise_scale=noise_scale,
            deviations=APART,
            **self._detector,
            **self._state(),
        )

    def note_dimness(self) -> None:
        """From the last full pass."""
        self._backend.launch(
            "dimness",
            self.dimness.size,
            out=self.dimness,
            gradient=self.gradient,
            curvature=self.curvature,
            **self._detector,
        )

    def usual(self) -> Host:
        """(column, row): the values, but 0 for a pixel that is a fault of its own."""
        values, precision = (self._backend.download(a)[0] for a in (self.values, self.precision))
        return values * (precision > 0.5 * self._common)

    def take_up(self, lines: Array) -> None:
        """Moves them by the mean of these views' line integrals, and then no further."""
        self._sum(self.moved, lines, False)
        self._backend.combine(self.moved, self.moved, 1 / len(lines))
        self.free = False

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

    def _state(self) -> dict[str, Array]:
        return {
            "offsets": self.values,
            "gradient": self.gradient,
            "curvature": self.curvature,
            "precision": self.precision,
        }
