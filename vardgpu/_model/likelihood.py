"""The likelihood of the counts: the paper's, and one with the terms of a real scanner."""

from types import SimpleNamespace
from typing import Any

from .._backends.sources import kernels
from .._types import Array
from .measurements import Measurements, Store
from .offsets import Offsets

# With smooth edges, the finest detail of the residuals counts for less by this much.
SOFTENING = 0.14
MOST_SHARPENING = 0.04  # more would bring back the noise that voxels wider than a pixel average out


class Terms(SimpleNamespace):
    """What a scanner adds to Poisson counts. The defaults add nothing.

    Any other term is kept by its name too, and reaches kernels/scanner.cu if that has such a field.

    Attributes:
        noise_scale: the noise's variance over Poisson's.
        read_noise: its standard deviation, in counts.
        hardening: b, in the curve log(1 + b p) / b.
        scatter: a background, as a share of the flat.
        stripes: the standard deviation of the pixels' gains.
        blur: in voxels, of the image that is returned.
        edges: "smooth" if voxels are averages of an object whose edges pass through them.
        outliers: rays far from the fit are set aside.
    """

    noise_scale: float = 1.0
    read_noise: float = 0.0
    hardening: float = 0.0
    scatter: float = 0.0
    stripes: float = 0.0
    blur: float = 0.0
    edges: str = "sharp"
    outliers: bool = False

    @property
    def smooth(self) -> bool:
        return self.edges == "smooth"


class Likelihood:
    """Poisson counts of one energy. Rays are (view, column, row), for one batch of views.

    Attributes:
        projects_variance: μ includes the projected variance, and each full pass finds b̃ anew.
    """

    projects_variance = True
    scatter: Store | None = None
    offsets: Offsets | None = None

    def __init__(self, data: Measurements) -> None:
        self._data, self._backend, self.terms = data, data.backend, Terms()
        self._pixels = data.pixels

    def mixing(self) -> dict[str, Any]:
        """The arguments of `residual_change` that depend on the likelihood."""
        return {"pixels": self._pixels, "reach": 1, "mixing": 0.0, "offsets": None}

    def linearise(self, views: range, lines: Array, weights: Array) -> None:
        """Writes the line integrals that the counts give, and their weights."""
        rays = self._data.rays(views)
        self._backend.launch("anchor_post_log", lines.size, lines=lines, weights=weights, **rays)

    def residuals(self, views: range, lines: Array, out: Array) -> Array:
        """Of unit variance for Poisson noise, and zero for a ray that is left out."""
        self._backend.combine(out, lines)
        self._backend.launch("standardise", out.size, rays=out, **self._data.rays(views))
        return out

    def add_known(self, views: range, lines: Array) -> None:
        """Takes account of attenuation that is not solved for; `lines` is overwritten."""
        flat = self._data.flat.get(views)
        self._backend.launch("attenuate", flat.size, flat=flat, lines=lines)
        self._data.flat.put(views)


class ScannerLikelihood(Likelihood):
    """kernels/scanner.cu gives the model.

    Args:
        voxel_width: in detector pixels, as seen from the axis.
        scatter: each ray's, in place of the level in `terms`.
    """

    projects_variance = False

    def __init__(
        self, data: Measurements, terms: Terms, voxel_width: float, scatter: Store | None = None
    ) -> None:
        super().__init__(data)
        self.terms, self.scatter = terms, scatter
        self._known: Store | None = None
        self._fields = dict(kernels()["compare"].record.fields)
        self._slopes, self._sums = data.new_buffer(), data.backend.empty(2, "float64")
        stride = max(round(voxel_width), 1)
        self._reach = stride * data.view_shape[1]
        # A voxel's mean and its square shadow each blur by 1/12 of its width squared, and a pixel
        # by 1/12 of its own. Projections of voxel means are too blunt by the difference.
        self._bluntness = max((2 * voxel_width**2 - 1) / (24 * stride**2), 0.0)

    def _mixing(self) -> tuple[float, float]:
        """Sharpening and softening."""
        return (
            (min(self._bluntness, MOST_SHARPENING), SOFTENING) if self.terms.smooth else (0.0, 0.0)
        )

    def mixing(self) -> dict[str, Any]:
        sharpening, softening = self._mixing()
        return {
            "pixels": self._pixels,
            "reach": self._reach,
            "mixing": softening - 2 * sharpening,
            "offsets": self.offsets.ahead if self.offsets else None,
        }

    def _arguments(self, views: range, **given: Any) -> dict[str, Any]:
        terms, offsets = self.terms, self.offsets
        return {
            **{name: value for name, value in vars(terms).items() if name in self._fields},
            **self._data.rays(views),
            "scatter": self.scatter.get(views) if self.scatter else None,
            "known": self._known.get(views) if self._known else None,
            "offsets": offsets.values if offsets else None,
            **dict.fromkeys(("weights", "residuals", "slopes")),
            "pixels": self._pixels,
            "reach": self._reach,
            "sharpening": self._mixing()[0],
            "scatter_level": terms.scatter,
            "read_variance": terms.read_noise**2,
            "with_outliers": False,
            **given,
        }

    def linearise(self, views: range, lines: Array, weights: Array) -> None:
        arguments = self._arguments(views, lines=lines, weights=weights, partial=None)
        self._backend.launch("linearise", lines.size, **arguments)

    def residuals(self, views: range, lines: Array, out: Array, **given: Any) -> Array:
        spare = {"weights": self._slopes, "slopes": self._slopes}
        arguments = self._arguments(views, lines=lines, residuals=out, **{**spare, **given})
        self._backend.total("compare", lines.size, self._sums, **arguments)
        return out

    def curvature(self, views: int) -> Array:
        """The Poisson precision of the line integrals whose `residuals` were last found."""
        return self._slopes[:views]

    def screen(self, views: range, lines: Array, spare: Array, out: Array, **limits: Any) -> None:
        """Sets outliers aside, takes other rays back, and writes 1 in `out` for each outlier.

        `limits` are those of `SetAside` in kernels/scanner.cu.
        """
        self.residuals(views, lines, spare, with_outliers=True, slopes=out)
        rays = {"residuals": spare, "weights": self._slopes, "flat": self._data.flat.get(views)}
        across = {"pixels": self._pixels, "reach": self._reach}
        self._backend.launch(
            "set_aside", out.size, out=out, lines=lines, **rays, **across, **limits
        )
        self._data.flat.put(views)

    def gradient(self, views: range, lines: Array, weights: Array, out: Array, sums: Array) -> None:
        """Writes each ray's slope and curvature; adds to the first three `sums` after view 0."""
        backend, add, slopes = self._backend, views.start > 0, self._slopes[: len(views)]
        arguments = self._arguments(
            views, lines=lines, weights=weights, residuals=out, slopes=slopes
        )
        backend.total("compare", out.size, sums, add=add, **arguments)
        across = {"pixels": self._pixels, "reach": self._reach}
        sharpening, softening = self._mixing()
        pulling = {"residuals": out, "slopes": slopes, "softening": softening}
        backend.total("pull", out.size, sums[2:], add=add, **pulling, **across)
        if self.offsets:
            self.offsets.collect(slopes, weights, add)
        backend.launch("mix", out.size, out=out, x=slopes, share=-sharpening, **across)

    def add_known(self, views: range, lines: Array) -> None:
        if self._known is None:
            self._known = self._data.new_store()
            for some in self._data.batches():
                self._backend.combine(self._known.get(some, read=False))
                self._known.put(some)
        known = self._known.get(views)
        self._backend.combine(known, known, 1.0, lines)
        self._known.put(views)
