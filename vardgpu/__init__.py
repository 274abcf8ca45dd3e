"""Transmission CT by variational ARD: counts in, an image and its uncertainty out."""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

# Imported on first use, so that `vardgpu --help` does not wait for NumPy.
_HOMES = {
    "_errors": ("DataWarning", "DeviceError", "InputError", "TooLargeError"),
    "_geometry.astra": ("from_astra",),
    "_geometry.base": ("VectorGeometry",),
    "_geometry.grid": ("Grid",),
    "_geometry.scanners": ("ConeBeam", "FanBeam", "Laminography", "ParallelBeam"),
    "_model.priors": ("CompletePrior", "IdentityPrior", "OvercompletePrior", "SparsePrior"),
    "_operators.projector": ("Projector",),
    "_simulation.phantoms": ("phantom",),
    "_simulation.simulate": ("simulate",),
    "_scan": ("Scan",),
    "_result": ("Result", "load_result"),
    "_engine.reconstruct": ("reconstruct",),
    "_engine.regions": ("region_means",),
    "_report.geometry_picture": ("plot_geometry",),
    "_prepare.load": ("load",),
    "_batch.run": ("reconstruct_files",),
}

if TYPE_CHECKING:
    from ._batch.run import reconstruct_files
    from ._engine.reconstruct import reconstruct
    from ._engine.regions import region_means
    from ._errors import DataWarning, DeviceError, InputError, TooLargeError
    from ._geometry.astra import from_astra
    from ._geometry.base import VectorGeometry
    from ._geometry.grid import Grid
    from ._geometry.scanners import ConeBeam, FanBeam, Laminography, ParallelBeam
    from ._model.priors import CompletePrior, IdentityPrior, OvercompletePrior, SparsePrior
    from ._operators.projector import Projector
    from ._prepare.load import load
    from ._report.geometry_picture import plot_geometry
    from ._result import Result, load_result
    from ._scan import Scan
    from ._simulation.phantoms import phantom
    from ._simulation.simulate import simulate

__all__ = [
    "CompletePrior",
    "ConeBeam",
    "DataWarning",
    "DeviceError",
    "FanBeam",
    "Grid",
    "IdentityPrior",
    "InputError",
    "Laminography",
    "OvercompletePrior",
    "ParallelBeam",
    "Projector",
    "Result",
    "Scan",
    "SparsePrior",
    "TooLargeError",
    "VectorGeometry",
    "from_astra",
    "load",
    "load_result",
    "phantom",
    "plot_geometry",
    "reconstruct",
    "reconstruct_files",
    "region_means",
    "simulate",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
