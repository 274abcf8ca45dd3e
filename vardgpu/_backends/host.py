"""What the machine lets this process use."""

import contextlib
import ctypes
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

GROUPS = Path("/sys/fs/cgroup")
# For version 2 and for version 1: the limit, what is in use, and the cache that can be dropped.
MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file", "active_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file", "total_active_file"),
)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """This process's control groups and all above them, in either version's hierarchy."""
    for line in _words(Path("/proc/self/cgroup")):
        _, names, group = (*line.split(":", 2), "", "")[:3]
        if not names or controller in names.split(","):
            inner = Path(group.lstrip("/"))
            for root in {GROUPS / names, GROUPS / controller} if names else {GROUPS}:
                yield from (root / folder for folder in (inner, *inner.parents))


def free_host_memory() -> int:
    """Bytes, within a container's or batch job's limit, less what all its processes hold."""
    free = int(psutil.virtual_memory().available)
    for folder in _groups("memory"):
        for limit_name, used_name, *cache_names in MEMORY_FILES:
            limit, used = _words(folder / limit_name), _words(folder / used_name)
            if limit and limit[0].isdigit():
                words = _words(folder / "memory.stat")
                stat = dict(zip(words[::2], words[1::2], strict=False))
                held = int(used[0]) if used else psutil.Process().memory_info().rss
                held -= sum(int(stat.get(name, 0)) for name in cache_names)
                free = min(free, int(limit[0]) - held)
    return max(free, 0)


def cpu_quota() -> int | None:
    """The cores' worth of time that a container or batch job allows, if it sets a quota."""
    quotas = []
    for folder in _groups("cpu"):
        old = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        words = _words(folder / "cpu.max") or old
        if len(words) == 2 and words[0].isdigit():
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


@functools.cache
def usable_cores() -> int:
    """As OMP_NUM_THREADS says; or else within this process's affinity and quota."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        return max(int(asked), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cpu_quota() or cores or 1)


def release_freed_memory() -> None:
    """glibc keeps what one stage freed, and the next stage's peak would stand on top of it."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # any other C library
        ctypes.CDLL(None).malloc_trim(0)
