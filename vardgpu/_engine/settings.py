"""The arguments of `reconstruct`, checked against the method that is to use them."""

import hashlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._backends import to_host
from .._backends.arrays import as_real
from .._errors import InputError, finite, one_of, positive, whole
from .._model.priors import (
    CompletePrior,
    OvercompletePrior,
    Prior,
    as_prior,
    describe_prior,
    is_default,
)
from .._operators.fbp import WINDOWS

ITERATIVE = {"solver", "oversample", "max_passes", "reference_attenuation"}
AMOUNTS = ("noise_scale", "read_noise", "stripes", "hardening", "blur")
# What each of the scanner's terms is when it adds nothing.
OFF: dict[str, Any] = {
    "noise_scale": 1.0,
    "read_noise": 0.0,
    "stripes": 0.0,
    "hardening": 0.0,
    "outliers": False,
}
OFF_FOR_VARD: dict[str, Any] = {"edges": "sharp", "blur": 0.0, "features": False}
SCANNER = {*OFF, "scatter"}
USES = {
    "vard": ITERATIVE | SCANNER | {"prior", "strength", *OFF_FOR_VARD},
    "mle": ITERATIVE | SCANNER,
    "map": ITERATIVE | SCANNER | {"prior", "beta", "delta"},
    "reweighted-l2": ITERATIVE | SCANNER | {"prior", "epsilon"},
    "sbl": ITERATIVE - {"solver"} | {"prior", "probes"},
    "fbp": {"filter"},
}
NEEDS = {"map": ("beta", "delta"), "reweighted-l2": ("epsilon",)}
PAPER_ITERATIONS = 2000
FEWEST_FAST_PASSES = 3  # to set up, to step and to evaluate


class _NotGiven(str):
    """A default that can be told from the same word given on purpose."""


DEFAULT_PRIOR = _NotGiven("overcomplete")


@dataclass
class Settings:
    """After construction, `prior` is a Prior, and what the method does not use is None."""

    method: str = "vard"
    prior: Any = DEFAULT_PRIOR
    strength: Any = "auto"
    solver: Any = "fast"
    oversample: int = 1
    max_passes: int | None = None
    reference_attenuation: float | None = None
    beta: float | None = None
    delta: float | None = None
    epsilon: float | None = None
    probes: int | None = None
    filter: str | None = None
    pad: Any = "auto"
    noise_scale: Any = None
    read_noise: Any = None
    stripes: Any = None
    outliers: Any = None
    hardening: Any = None
    scatter: Any = None
    edges: Any = None
    blur: Any = None
    features: Any = None

    def __post_init__(self) -> None:
        used = USES[one_of("method", self.method, USES)] | {"method", "pad"}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in used:
                continue
            if value is not None and not (isinstance(value, str | int) and value == field.default):
                users = ", ".join(repr(name) for name in USES if field.name in USES[name])
                raise InputError(
                    f"method={self.method!r} does not use {field.name}; it is for {users}. "
                    f"Leave {field.name} out, or change the method."
                )
            setattr(self, field.name, 1 if field.name == "oversample" else None)
        for name in NEEDS.get(self.method, ()):
            if getattr(self, name) is None:
                raise InputError(
                    f"method={self.method!r} needs {' and '.join(NEEDS[self.method])}, but {name} "
                    "is missing. Give it, or use method='vard', which needs no tuning."
                )
        self._check_values(used)
        if "prior" in used:
            self._check_prior()
        self._check_terms()

    def _check_values(self, used: set[str]) -> None:
        for name in ("reference_attenuation", "beta", "delta", "epsilon"):
            if getattr(self, name) is not None:
                setattr(self, name, positive(name, getattr(self, name)))
        self.oversample = whole("oversample", self.oversample)
        if self.max_passes is not None:
            self.max_passes = whole("max_passes", self.max_passes)
        if "solver" in used:
            one_of("solver", self.solver, ("fast", "paper"))
            if self.max_passes and self.max_passes < FEWEST_FAST_PASSES:
                self.solver = "paper"
            if self.solver == "paper":
                self.max_passes = self.max_passes or PAPER_ITERATIONS
        if "strength" in used:
            if isinstance(self.strength, str) and self.strength != "auto":
                raise InputError(f"strength must be 'auto' or a number, but is {self.strength!r}.")
            if self.strength != "auto":
                self.strength = positive("strength", self.strength)
            elif self.solver == "paper":
                self.strength = 1.0
        if "probes" in used:
            self.probes = whole("probes", 64 if self.probes is None else self.probes)
        if "filter" in used:
            self.filter = one_of("filter", self.filter or "ramp", WINDOWS)
        if self.pad != "auto":
            if isinstance(self.pad, str) or positive("pad", self.pad) < 1:
                raise InputError(f"pad must be 'auto' or a factor of 1 or more, not {self.pad!r}.")
            self.pad = float(self.pad)

    def _check_terms(self) -> None:
        for name in AMOUNTS:
            value = getattr(self, name)
            if isinstance(value, bool):
                setattr(self, name, "auto" if value else OFF[name])
            elif isinstance(value, str):
                if value != "auto":
                    raise InputError(f"{name} must be 'auto' or a number, but is {value!r}.")
            elif value is not None:
                plain = name != "noise_scale" and finite(name, value) == 0
                setattr(self, name, 0.0 if plain else positive(name, value))
        for name in ("outliers", "features"):
            if getattr(self, name) not in (True, False, None):
                raise InputError(f"{name} must be True or False, but is {getattr(self, name)!r}.")
        if self.edges is not None:
            one_of("edges", self.edges, ("auto", "smooth", "sharp"))
            if self.edges != "sharp" and not is_default(self.prior):
                raise InputError(f"edges={self.edges!r} needs the default prior. Leave one out.")
        if self.scatter is not None:
            shares = np.asarray(to_host(as_real("scatter", self.scatter)), np.float32)
            if not (shares.size and shares.min() >= 0 and shares.max() < 1):
                raise InputError(
                    "scatter is a share of the flat, from 0 to below 1, but runs from "
                    f"{shares.min(initial=np.inf):.4g} to {shares.max(initial=-np.inf):.4g}. "
                    "Divide counts by the flat."
                )
            self.scatter = shares if shares.ndim else float(self.scatter)
        if self.solver == "paper" and self.models_scanner:
            raise InputError(
                "The scanner's terms need solver='fast', and max_passes of 3 or more. Leave "
                f"out {', '.join(sorted(SCANNER))}, edges, blur and features, or change the solver."
            )

    @property
    def learns(self) -> bool:
        """Whether terms that were not given are learned, and not left off."""
        return self.method == "vard" and self.solver == "fast" and self.strength != 1

    def term(self, name: str) -> Any:
        """A scanner's term, `edges` or `features`: its value, or "auto" if it is to be learned."""
        off = {**OFF, **OFF_FOR_VARD}[name]
        if getattr(self, name) is not None:
            return getattr(self, name)
        if not self.learns or (name == "edges" and not is_default(self.prior)):
            return off
        return True if off is False else "auto"

    @property
    def unknown(self) -> set[str]:
        """What has still to be learned."""
        names = {name for name in (*AMOUNTS, "edges") if self.term(name) == "auto"}
        return names | ({"strength"} if self.strength == "auto" else set())

    @property
    def models_scanner(self) -> bool:
        changed = any(self.term(name) != off for name, off in {**OFF, **OFF_FOR_VARD}.items())
        return self.learns or changed or bool(np.any(self.scatter))

    def _check_prior(self) -> None:
        if self.method == "sbl" and self.prior is DEFAULT_PRIOR:
            self.prior = CompletePrior()
        self.prior = as_prior(self.prior)
        overcomplete = isinstance(self.prior, OvercompletePrior)
        if self.method == "sbl" and overcomplete:
            raise InputError("method='sbl' needs a square Ψ: give prior='complete' or 'identity'.")
        if self.method == "map" and not overcomplete:
            raise InputError(
                "method='map' penalises differences between pairs of voxels: leave prior out, or "
                "give a vg.OvercompletePrior."
            )

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Settings":
        """From those of `options` that are settings."""
        return cls(**{name: options[name] for name in NAMES if name in options})

    def describe(self) -> dict[str, Any]:
        """What the method uses, ready for JSON."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if isinstance(self.prior, Prior):
            values["prior"] = describe_prior(self.prior)
        if isinstance(self.scatter, np.ndarray):
            digest = hashlib.sha256(self.scatter.tobytes()).hexdigest()[:20]
            values["scatter"] = {
                "shape": self.scatter.shape,
                "mean": float(self.scatter.mean()),
                "digest": digest,
            }
        return {name: value for name, value in values.items() if value is not None}


NAMES = tuple(field.name for field in fields(Settings))
