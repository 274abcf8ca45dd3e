"""Transmission CT by variational ARD: counts in, an image and its uncertainty out."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that `vardgpu --help` does not wait for NumPy.
_HOMES = {
    "_errors": ("DataWarning", "DeviceError", "InputError", "TooLargeError"),
    "_geometry.astra": ("from_astra",),
    "_geometry.base": ("VectorGeometry",),
    "_geometry.grid": ("Grid",),
    "_geometry.scanners": ("ConeBeam", "FanBeam", "Laminography", "ParallelBeam"),
    "_operators.priors": ("CompletePrior", "IdentityPrior", "OvercompletePrior", "SparsePrior"),
    "_operators.projector": ("Projector",),
    "_phantoms": ("phantom",),
    "_simulate": ("simulate",),
    "_scan": ("Scan",),
    "_result": ("Result",),
    "_reconstruct": ("reconstruct",),
    "_regions": ("region_means",),
    "_plot": ("plot_geometry",),
    "_io.load": ("load",),
    "_io.result_file": ("load_result",),
    "_batch.run": ("reconstruct_files",),
}

if TYPE_CHECKING:
    from ._batch.run import reconstruct_files
    from ._errors import DataWarning, DeviceError, InputError, TooLargeError
    from ._geometry.astra import from_astra
    from ._geometry.base import VectorGeometry
    from ._geometry.grid import Grid
    from ._geometry.scanners import ConeBeam, FanBeam, Laminography, ParallelBeam
    from ._io.load import load
    from ._io.result_file import load_result
    from ._operators.priors import CompletePrior, IdentityPrior, OvercompletePrior, SparsePrior
    from ._operators.projector import Projector
    from ._phantoms import phantom
    from ._plot import plot_geometry
    from ._reconstruct import reconstruct
    from ._regions import region_means
    from ._result import Result
    from ._scan import Scan
    from ._simulate import simulate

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
