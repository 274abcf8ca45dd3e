"""What the machine lets this process use."""

import contextlib
import ctypes
from pathlib import Path

import psutil


def free_host_memory() -> int:
    """Bytes, within a container's or batch job's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        group = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
    except OSError:
        return free
    for folder in (Path(group), *Path(group).parents):
        try:
            limit = int((Path("/sys/fs/cgroup") / folder / "memory.max").read_text())
        except (OSError, ValueError):
            continue
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def release_freed_memory() -> None:
    """glibc keeps what one stage freed, and the next stage's peak would stand on top of it."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # any other C library
        ctypes.CDLL(None).malloc_trim(0)
