"""What the solvers share: the state, and the full pass that finds its objective and gradient."""

import math
from dataclasses import dataclass

import numpy as np

from .._backends.base import SUM_SLOTS
from .._errors import InputError
from .._operators.views import ViewProjector
from .._types import Array
from .ledger import Ledger
from .measurements import Measurements, Resident, Streamed
from .penalties import Penalty


@dataclass(frozen=True)
class Evaluation:
    """The objective by term, at the best γ for the state."""

    data: float  # F₁
    prior_mean: float  # strength × F₂
    prior_variance: float  # strength × F₃
    chi_square: float
    change: float  # of the mean since the reference, relative to the mean
    mean_square: float  # over the support
    scale: float  # the size of the terms that rounding acts on

    @property
    def objective(self) -> float:
        return self.data + self.prior_mean + self.prior_variance


class Problem:
    """Minimise F₁(m, κsv) + κ(F₂ + F₃), or with no variance a penalised likelihood.

    Attributes:
        strength, inflation: κ and s.
        mean, variance: (y, x, z), in units of the reference attenuation.
        gradient, information: Φᵀ(y − μ) and s b̃, at the last full pass.
        views: those that are fitted.
    """

    def __init__(
        self,
        data: Measurements,
        projector: ViewProjector,
        penalty: Penalty | None,
        ledger: Ledger,
        *,
        variational: bool,
    ) -> None:
        self.data, self.projector, self.penalty, self.ledger = data, projector, penalty, ledger
        self.backend = data.backend
        self.strength = self.inflation = 1.0
        self.views = data.views
        self.voxels = math.prod(projector.volume_shape)
        self.mean, self.gradient, self.information = (self.new_volume() for _ in range(3))
        self.variance = self.new_volume() if variational else None
        self.rays, self.square_rays = data.new_buffer(), data.new_buffer()
        self._sums = self.backend.upload(np.zeros(SUM_SLOTS))
        self.supported = projector.supported
        self.stale = False  # `gradient` and `information` belong to a state that was undone

    def new_volume(self) -> Array:
        return self.backend.zeros(self.projector.volume_shape)

    def spend(self, views: range, share: float = 1.0) -> None:
        self.ledger.spend(share * len(views) / len(self.data.views))

    def dot(self, x: Array, y: Array) -> float:
        self.backend.total("dot", x.size, self._sums[8:], x=x, y=y)
        return float(self.backend.download(self._sums)[8])

    def weigh_post_log(
        self, views: range, rays: Array, *, slope: float, data: float, half_weights: Array = None
    ) -> None:
        """rays = y ⊙ (slope × rays − data × log(η / y))."""
        self.backend.launch(
            "weigh_post_log",
            rays.size,
            rays=rays,
            half_weights=half_weights,
            slope=slope,
            data=data,
            **self.data.rays(views),
        )

    def evaluate(
        self, expected: Resident | Streamed | None = None, reference: Array = None
    ) -> Evaluation:
        """One pass. It updates γ, `gradient` and `information`, and stores μ in `expected`."""
        backend, projector, sums = self.backend, self.projector, self._sums
        for views in projector.batches(self.views):
            rays = self.rays[: len(views)]
            squares = None if self.variance is None else self.square_rays[: len(views)]
            projector.forward(views, self.mean, rays, self.variance, squares)
            backend.total(
                "expect",
                rays.size,
                sums,
                add=views.start > 0,
                mean_rays=rays,
                square_rays=squares,
                expected=expected.get(views, read=False) if expected else None,
                strength=self.strength,
                inflation=self.inflation,
                **self.data.rays(views),
            )
            if expected:
                expected.put(views)
            information = None if squares is None else self.information
            projector.back(views, rays, self.gradient, squares, information, add=views.start > 0)
        if self.penalty:
            self.penalty.reweigh(self.mean, self.variance, sums[2:])
        if self.variance is not None:
            backend.total("entropy", self.voxels, sums[4:], variance=self.variance)
        if reference is not None:
            backend.total("distance", self.voxels, sums[5:], x=self.mean, y=reference)
        misfit, chi_square, fit, spread, entropy, moved, size = backend.download(sums)[:7].tolist()
        self.spend(self.views)
        self.stale = False
        if not math.isfinite(misfit + fit + spread + entropy):
            raise InputError(
                "The objective overflowed float32. Check the counts, the flat and "
                "reference_attenuation, which should be near the object's attenuation."
            )
        return Evaluation(
            misfit + self.data.totals.constant,
            self.strength * fit,
            self.strength * (spread + entropy),
            chi_square,
            math.sqrt(moved / size) if size else 0.0,
            size / self.supported,
            abs(misfit) + self.strength * (fit + abs(spread) + abs(entropy)),
        )

    def standardised_residuals(self, views: range) -> Array:
        """(view, column, row): residuals of unit variance under the model. `views` is one batch."""
        rays = self.rays[: len(views)]
        self.projector.forward(views, self.mean, rays)
        self.backend.launch("standardise", rays.size, rays=rays, **self.data.rays(views))
        return rays

    def optimality(self) -> dict[str, float]:
        """Root-mean-square KKT residuals at the last full pass; see kernels/updates.cu."""
        penalty = self.penalty
        if penalty:
            penalty.expand(self.mean)
        self.backend.total(
            "optimality",
            self.voxels,
            self._sums,
            mean=self.mean,
            variance=self.variance,
            data_gradient=self.gradient,
            information=self.information,
            prior_gradient=penalty and penalty.gradient,
            xi=penalty and penalty.xi,
            strength=self.strength,
        )
        found = np.sqrt(self.backend.download(self._sums)[:2] / self.supported).tolist()
        return dict(
            zip(("mean", "variance"), found[: 1 + (self.variance is not None)], strict=False)
        )
