"""Writing a file so that it is either whole or not there."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from .._errors import InputError
from .._types import PathLike


@contextlib.contextmanager
def replacing(
    path: PathLike, *, overwrite: bool = True, folder: Path | None = None
) -> Iterator[Path]:
    """Yields a draft to write, in `folder` or beside `path`, and then gives it the name."""
    path = Path(path)
    _check_free(path, overwrite)
    if not path.parent.is_dir():
        raise InputError(f"The folder of {path} does not exist. Create it first.")
    draft = (folder or path.parent) / f".{uuid.uuid4().hex[:12]}.partial"
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        _check_free(path, overwrite)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or ask to overwrite it.")


class _Guarded:
    """A file that keeps its first write error for later: HDF5 cannot close cleanly after one."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        try:
            while len(left) and not self.error:
                left = left[self._file.write(left) :]
        except OSError as error:
            self.error = error
        return len(data)

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self.error = self.error or error


@contextlib.contextmanager
def new_hdf5(path: PathLike, *, overwrite: bool, folder: Path | None = None) -> Iterator[h5py.File]:
    """As `replacing`, for HDF5. A full disk raises OSError."""
    with (
        replacing(path, overwrite=overwrite, folder=folder) as draft,
        open(draft, "wb+", 0) as stream,
    ):
        guarded = _Guarded(stream)
        try:
            with h5py.File(guarded, "w", rdcc_nbytes=0) as file:
                yield file
        finally:
            if guarded.error:
                raise guarded.error
