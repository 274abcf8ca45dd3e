"""What the package raises and warns with, and the checks that many arguments share."""

import errno
import math
import numbers
import re
import warnings
from collections.abc import Collection
from typing import Any


class InputError(ValueError):
    """An argument or file is wrong. The message says which, what was found and what to do."""


class DeviceError(InputError, RuntimeError):
    """The device that was asked for cannot be used."""


class TooLargeError(InputError, MemoryError):
    """The job does not fit in the memory there is."""


class DataWarning(UserWarning):
    """The run went on, but the data needed an assumption or does not fit the model."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def finite(name: str, value: Any) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, but is {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be greater than zero, but is {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}.")
    return str(value)


def sides(name: str, value: Any, count: int) -> tuple[float, ...]:
    """One length, or one for each of `count` axes."""
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return (positive(name, value),) * count
    if len(value) != count:
        raise InputError(f"{name} must be one length or {count}, but is {value!r}.")
    return tuple(positive(name, side) for side in value)


def size_text(size: float) -> str:
    """Bytes, as people read them."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} PiB"


def parse_size(memory: Any) -> int | None:
    """Bytes, from a number or text like "8GB" or "512MiB"."""
    if not isinstance(memory, str):
        return None if memory is None else int(positive("memory", memory))
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*([kmgt]?)(i?)b?\s*", memory.lower())
    if not found or not float(found[1]):
        raise InputError(f"memory is {memory!r}; give a size like 8GB or 512MiB.")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"The disk is full ({error.strerror}). Free some space and run the same command again."
        )
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
