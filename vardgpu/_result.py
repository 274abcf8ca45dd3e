"""What a reconstruction returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._geometry.base import Geometry
from ._geometry.grid import Grid
from ._types import Array, Host, PathLike

POOR_FIT = 2.0
IMAGES = ("mean", "std", "gamma")


@dataclass(repr=False, eq=False, kw_only=True)
class Result:
    """An image, its uncertainty, and how it was made.

    Attributes:
        mean, std: attenuation per unit of length, and its standard deviation; shaped like the grid.
        gamma: the prior's learned variances, in attenuation squared.
            `std` and `gamma` are None for a method that has none.
        objective: at each full pass, after `objective_passes` passes. It never rises.
        passes: all the work, the search for a strength included.
        settings: the arguments, with "auto" replaced by what was chosen.
        estimates: what was estimated or assumed, in preparing the scan and in solving.
        terms: the final objective, as "data", "prior_mean" and "prior_variance".
        kkt: root-mean-square violations of the optimality conditions for "mean" (in standard
            deviations of the gradient's noise) and for "variance" (relative).
        fit: "chi_square" for each ray, 1 for Poisson noise; and a histogram of standardised
            residuals, as "edges" and "density".
    """

    mean: Array
    geometry: Geometry
    grid: Grid
    device: str
    settings: dict[str, Any]
    std: Array = None
    gamma: Array = None
    objective: Host = field(default_factory=lambda: np.zeros(0))
    objective_passes: Host = field(default_factory=lambda: np.zeros(0))
    passes: int = 1
    converged: bool = True
    estimates: dict[str, Any] = field(default_factory=dict)
    terms: dict[str, float] = field(default_factory=dict)
    kkt: dict[str, float] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes the HDF5 result file."""
        from ._io.result_file import write_result

        write_result(path, self, overwrite=overwrite)

    def plot(self, path: PathLike, *, index: int | None = None) -> None:
        """Draws one slice (the middle one by default), its std, the convergence and the fit."""
        from ._plot import plot_result

        plot_result(self, path, index)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return (
            f"Result({self.settings['method']}, {self.grid.shape}, {self.passes} passes on "
            f"{self.device}, {state})"
        )


def poor_fit_message(fit: dict[str, Any]) -> str | None:
    if fit.get("chi_square", 0) <= POOR_FIT:
        return None
    return (
        f"The model does not describe the data: residuals have {fit['chi_square']:.3g} times the "
        "Poisson variance, so std is less sure. Check the centre, the gain and the flats, or try "
        "oversample=2."
    )
