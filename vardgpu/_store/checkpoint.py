"""A solver's state in a file, from which a stopped run continues."""

import functools
import json
import time
from pathlib import Path
from typing import Any

import h5py

from .._errors import InputError
from .._types import Host
from .atomic import new_hdf5
from .encoding import to_json

CHECKPOINT_VERSION = 2


class FileCheckpoint:
    """A solver's state, written at most once in `interval` seconds."""

    def __init__(self, path: Path, interval: float) -> None:
        self.path, self._interval, self._last = path, interval, time.monotonic()

    def due(self) -> bool:
        return time.monotonic() - self._last >= self._interval

    def save(self, arrays: dict[str, Host], numbers: dict[str, Any]) -> None:
        with new_hdf5(self.path, overwrite=True) as file:
            file.attrs["checkpoint_version"] = CHECKPOINT_VERSION
            file.update(arrays, numbers=to_json(numbers))
        self._last = time.monotonic()

    def load(self) -> tuple[Any, dict[str, Any]] | None:
        """A function that reads an array by name, and the numbers."""
        if not self.path.exists():
            return None
        return functools.partial(_read, self.path), json.loads(_read(self.path, "numbers"))


def _read(path: Path, name: str) -> Any:
    with h5py.File(path, "r") as file:
        if file.attrs["checkpoint_version"] > CHECKPOINT_VERSION:
            raise InputError(
                f"{path} is from a later vardgpu. Upgrade, or delete it to start again."
            )
        return file[name][()]
