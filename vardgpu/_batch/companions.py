"""The picture and the exports beside a result. They come from it, so a later run can add them."""

import functools
import logging
import shutil
from collections.abc import Callable, Collection
from pathlib import Path

from .._backends.host import release_freed_memory
from .._report.result_picture import plot_result
from .._store.exports import is_ours, write_tiff, write_zarr
from .._store.result_file import open_result

LOG = logging.getLogger("vardgpu")
WRITERS = {"tif": write_tiff, "ome.zarr": write_zarr}


def add_companions(output: Path, exports: Collection[str], *, new: bool, overwrite: bool) -> None:
    """Those of an earlier result are brought up to date or removed, even if not asked for.

    A file that we did not make is replaced only with `overwrite`, when the result is `new`.
    """

    def refresh(path: Path, write: Callable[[Path], None] | None, wanted: bool) -> None:
        if not path.exists():
            if write and wanted:
                write(path)
        elif not new and path.stat().st_mtime_ns >= output.stat().st_mtime_ns:
            return
        elif not (is_ours(path) or (new and overwrite)):
            if new:
                LOG.warning("%s is not of this result. Remove it, and run again.", path)
        elif write:
            write(path)
        elif path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()

    with open_result(output) as (result, _):
        release_freed_memory()
        refresh(output.with_suffix(".png"), functools.partial(plot_result, result), True)
        for suffix, writer in WRITERS.items():
            for name in ("mean", "std"):
                held = getattr(result, name) is not None
                write = functools.partial(writer, result, name) if held else None
                refresh(
                    output.with_name(f"{output.stem}_{name}.{suffix}"), write, suffix in exports
                )
