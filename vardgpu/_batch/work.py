"""The folder beside an unfinished result: its lock, finished slabs and solver checkpoints.

Every file in it appears whole or not at all, under a subfolder named for the input and settings.
"""

import contextlib
import functools
import json
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
from filelock import FileLock, Timeout

from .._errors import InputError
from .._io.atomic import new_hdf5, to_json
from .._types import Host

SUFFIX = ".work"
CHECKPOINT_VERSION = 1


@contextlib.contextmanager
def claimed(output: Path) -> Iterator[Path]:
    """Locks the output against other runs, and yields its work folder."""
    folder = output.with_name(output.name + SUFFIX)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is writing {output}. Wait for it, or choose another output."
        ) from None
    try:
        yield folder
    finally:
        if not any(folder.glob("*/rows-*")):  # nothing to resume from
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()


class Work:
    """What has been done for one input with one set of settings."""

    def __init__(self, parent: Path, fingerprint: str) -> None:
        self.folder = parent / fingerprint

    def begin(self) -> bool:
        """Clears away drafts and other settings' work; returns whether there was such work."""
        others = [p for p in self.folder.parent.iterdir() if p.is_dir() and p != self.folder]
        for other in others:
            shutil.rmtree(other)
        self.folder.mkdir(exist_ok=True)
        for draft in self.folder.glob(".*.partial"):
            draft.unlink(missing_ok=True)
        return bool(others)

    def path(self, rows: range, kind: str) -> Path:
        return self.folder / f"rows-{rows.start}-{rows.stop}.{kind}"

    def finished(self) -> list[range]:
        names = (path.stem.split("-") for path in self.folder.glob("rows-*.slab"))
        return sorted((range(int(a), int(b)) for _, a, b in names), key=lambda rows: rows.start)

    def remaining(self, total: int, size: int) -> list[range]:
        """Slabs of at most `size` rows that cover what is not finished."""
        slabs, start = [], 0
        for done in [*self.finished(), range(total, total)]:
            slabs += [range(a, min(a + size, done.start)) for a in range(start, done.start, size)]
            start = max(start, done.stop)
        return slabs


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
