"""What the solvers share: the state, and the full pass that finds its objective and gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.base import SUM_SLOTS
from .._errors import InputError
from .._operators.filters import filter_edges, smoothed
from .._operators.views import ViewProjector
from .._types import Array
from .ledger import Ledger
from .likelihood import Likelihood, ScannerLikelihood
from .limits import Limits
from .measurements import Measurements, Store
from .noise import Noise
from .penalties import Penalty

MOST_FACTOR, LEAST_FACTOR = 1.7, 0.75  # factors on b̃
SNR_POWER = 0.4  # of the scan's signal-to-noise ratio, by which the first falls to the second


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
        snr: a typical voxel's attenuation over its Poisson noise.
        noise: once `noise_of` has measured it.
        features: what the prior flattened, and is given back once the solve ends; or None.
        found: what the terms have to add to the result's estimates.
        views: those that are fitted.
        kept: the slices that are wanted, by which convergence is judged.
    """

    def __init__(
        self,
        data: Measurements,
        likelihood: Likelihood,
        projector: ViewProjector,
        penalty: Penalty | None,
        ledger: Ledger,
        *,
        variational: bool,
    ) -> None:
        self.data, self.projector, self.penalty, self.ledger = data, projector, penalty, ledger
        self.backend, self.likelihood = data.backend, likelihood
        self.lines: Store | None = None
        self.weights: Store | None = None
        self.features: Array = None
        self.first_guess: Callable[[Problem], None] | None = None
        self.limits = Limits()
        self.noise: Noise | None = None
        self.found: dict[str, Any] = {}
        self.strength = self.inflation = self.snr = 1.0
        self.views, self.kept = data.views, range(projector.volume_shape[2])
        self.voxels = math.prod(projector.volume_shape)
        self.mean, self.gradient, self.information = (self.new_volume() for _ in range(3))
        self.variance = self.new_volume() if variational else None
        self.rays, self.square_rays = data.new_buffer(), data.new_buffer()
        self._buffers: dict[int, tuple[Array, Array]] = {}
        self._sums = self.backend.upload(np.zeros(SUM_SLOTS))
        self.supported = projector.supported
        self.stale = False  # `gradient` and `information` belong to a state that was undone

    @property
    def data_weight(self) -> float:
        return 1 / self.likelihood.terms.noise_scale

    @property
    def information_weight(self) -> float:
        """Multiplies b̃. With smooth edges, the noisier the scan the firmer the prior."""
        if not self.likelihood.terms.smooth:
            return self.data_weight
        factor = MOST_FACTOR / max(self.snr * math.sqrt(self.data_weight), 1.0) ** SNR_POWER
        return self.data_weight * max(factor, LEAST_FACTOR)

    def new_volume(self) -> Array:
        return self.backend.zeros(self.projector.volume_shape)

    def buffers(self, views: int) -> tuple[Array, Array]:
        """The two buffers of rays, cut to this many views."""
        if views not in self._buffers:
            self._buffers[views] = self.rays[:views], self.square_rays[:views]
        return self._buffers[views]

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

    def keep_anchor(self) -> None:
        """From now on, a full pass keeps each ray's projection and curvature."""
        self.lines, self.weights = self.data.new_store(), self.data.new_store()

    def project(self, views: range, image: Array = None) -> None:
        """Brings `lines` up to date for these views, from the mean or another image."""
        assert self.lines
        image = self.mean if image is None else image
        for some in self.projector.batches(views):
            self.projector.forward(some, image, self.lines.get(some, read=False))
            self.lines.put(some)
        self.spend(views, 0.5)

    def evaluate(self, reference: Array = None, *, projected: bool = False) -> Evaluation:
        """One pass, which updates γ and `gradient`; or half of one, if `lines` is `projected`."""
        if isinstance(self.likelihood, ScannerLikelihood):
            self._compare(self.likelihood, projected)
        else:
            self._expect()
        return self.summary(reference)

    def summary(self, reference: Array = None) -> Evaluation:
        """The objective at the last full pass, under the present strength and noise scale."""
        backend, sums, weight = self.backend, self._sums, self.data_weight
        if self.likelihood.offsets:
            self.likelihood.offsets.prior_sum(sums[10:])
        if self.penalty:
            self.penalty.reweigh(self.mean, self.variance, sums[3:])
        if self.variance is not None:
            backend.total("entropy", self.voxels, sums[5:], variance=self.variance)
        nz = self.projector.volume_shape[2]
        if reference is not None:
            slices: dict[str, Any] = {"nz": nz, "first": self.kept.start, "stop": self.kept.stop}
            backend.total("distance", self.voxels, sums[6:], x=self.mean, y=reference, **slices)
        found = backend.download(sums).tolist()
        misfit, chi_square, pull, fit, spread, entropy, moved, size, _, blur, gains = found[:11]
        self.stale = False
        if not math.isfinite(misfit + fit + spread + entropy):
            raise InputError(
                "The objective overflowed float32. Check the counts, the flat and "
                "reference_attenuation, which should be near the object's attenuation."
            )
        misfit = (
            weight * (misfit + pull + gains / 2) + self.information_weight * self.strength * blur
        )
        return Evaluation(
            misfit + self.data.totals.constant * self.likelihood.projects_variance,
            self.strength * fit,
            self.strength * (spread + entropy),
            chi_square,
            math.sqrt(moved / size) if size else 0.0,
            size / (self.supported * len(self.kept) / nz),
            abs(misfit) + self.strength * (fit + abs(spread) + abs(entropy)),
        )

    def _expect(self) -> None:
        projector = self.projector
        for views in projector.batches(self.views):
            rays = self.rays[: len(views)]
            lines = self.lines.get(views, read=False) if self.lines else rays
            squares = None if self.variance is None else self.square_rays[: len(views)]
            projector.forward(views, self.mean, lines, self.variance, squares)
            self.backend.total(
                "expect",
                rays.size,
                self._sums,
                add=views.start > 0,
                lines=lines,
                mean_rays=rays,
                square_rays=squares,
                expected=self.weights.get(views, read=False) if self.weights else None,
                strength=self.strength,
                inflation=self.inflation,
                **self.data.rays(views),
            )
            if self.lines and self.weights:
                self.lines.put(views)
                self.weights.put(views)
            information = None if squares is None else self.information
            projector.back(views, rays, self.gradient, squares, information, add=views.start > 0)
        self.spend(self.views)

    def _compare(self, likelihood: ScannerLikelihood, projected: bool) -> None:
        assert self.lines
        assert self.weights
        if not projected:
            self.project(self.views)
        for views in self.projector.batches(self.views):
            rays, weights = self.rays[: len(views)], self.weights.get(views, read=False)
            likelihood.gradient(views, self.lines.get(views), weights, rays, self._sums)
            self.weights.put(views)
            self.projector.back(views, rays, self.gradient, add=views.start > 0)
        self.spend(self.views, 0.5)
        if self.variance is not None:
            self.backend.total(
                "dot", self.voxels, self._sums[9:], x=self.information, y=self.variance
            )

    def residuals(self, views: range) -> Array:
        """(view, column, row), of unit variance for Poisson noise. `views` is one batch."""
        lines = self.lines.get(views) if self.lines else self.square_rays[: len(views)]
        if not self.lines:
            self.projector.forward(views, self.mean, lines)
        return self.likelihood.residuals(views, lines, self.rays[: len(views)])

    def deviance(self) -> float:
        """The sum of the fitted views' squared residuals, at `lines`."""
        residuals = (self.residuals(views) for views in self.projector.batches(self.views))
        return sum(self.dot(r, r) for r in residuals)

    def add_known(self, volume: Array, projector: ViewProjector) -> None:
        """Puts a volume that is not solved for into the model of the counts."""
        for views in self.data.batches():
            rays = self.rays[: len(views)]
            for some in projector.batches(views):
                projector.forward(
                    some, volume, rays[some.start - views.start : some.stop - views.start]
                )
            self.likelihood.add_known(views, rays)
        self.spend(self.data.views, 0.5 * volume.size / self.voxels)

    def release(self) -> None:
        """Frees the volumes that only the solvers need."""
        self.penalty = self.gradient = self.information = None

    def edge_filtered(self, out: Array = None) -> Array:
        """With smooth edges, the mean with its edges filtered, in `out` if given; else the mean."""
        if not self.likelihood.terms.smooth or self.variance is None:
            return self.mean
        out = self.backend.empty(self.mean.shape) if out is None else out
        return filter_edges(self.backend, self.mean, self.variance, out)

    def image(self) -> Array:
        """The mean with filtered edges, its features and its blur; not to be written to."""
        backend, image, blur = self.backend, self.edge_filtered(), self.likelihood.terms.blur
        if self.features is not None:
            plain, image = image, self.new_volume() if image is self.mean else image
            backend.combine(image, plain, 1.0, self.features)
            backend.power(image, image, 1)
            self.projector.mask(image)
        if blur:
            buffers = (backend.empty(image.shape) for _ in range(2))
            image = smoothed(backend, image, (blur, 0), *buffers)[0]
        return image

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
            strength=self.strength / self.data_weight,
            information_weight=self.information_weight,
            **self.limits.arguments(),
        )
        found = np.sqrt(self.backend.download(self._sums)[:2] / self.supported).tolist()
        return dict(
            zip(("mean", "variance"), found[: 1 + (self.variance is not None)], strict=False)
        )
