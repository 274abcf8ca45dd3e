"""Settings, estimates and geometries as JSON text."""

import dataclasses
import json
from typing import Any

import numpy as np

from .._geometry.base import Geometry, describe_geometry
from .._geometry.grid import Grid


def to_json(value: Any) -> str:
    return json.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Geometry):
        return describe_geometry(value)
    return dataclasses.asdict(value) if isinstance(value, Grid) else str(value)
