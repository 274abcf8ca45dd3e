"""The arrays that callers hand us: where they are, and whether they will do."""

from typing import Any

import numpy as np

from .._errors import InputError

DLPACK_CUDA = (2, 13)  # device and managed memory


def device_of(array: Any) -> int | None:
    """The CUDA device that holds the array, or None for a host array."""
    if hasattr(array, "__dlpack_device__"):
        kind, index = array.__dlpack_device__()
        if kind in DLPACK_CUDA:
            return int(index)
    return None


def as_real(name: str, values: Any) -> Any:
    """A device array as it is, and anything else as a NumPy array; neither is copied."""
    if getattr(values, "requires_grad", False):  # such a PyTorch tensor refuses to be exported
        values = values.detach()
    if "bfloat16" in str(getattr(values, "dtype", "")):  # NumPy and CuPy may not know this type
        values = values.float() if hasattr(values, "float") else values.astype("float32")
    if device_of(values) is not None:
        if "complex" in str(getattr(values, "dtype", "")):
            raise InputError(f"{name} must hold real numbers, but has dtype {values.dtype}.")
        return values
    try:
        only_dlpack = hasattr(values, "__dlpack__") and not hasattr(values, "__array__")
        array = np.from_dlpack(values) if only_dlpack else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but has dtype {array.dtype}.")
    return array


def check_shape(name: str, found: Any, expected: tuple[int, ...], axes: str) -> None:
    found = tuple(found)
    if found == expected:
        return
    advice = "Reorder its axes." if sorted(found) == sorted(expected) else "Make the two agree."
    if found[1:] == expected[1:] and found and axes.startswith("(view"):
        advice = f"There are {expected[0]} angles for {found[0]} views; give one for each view."
    raise InputError(f"{name} has shape {found}, but {axes} = {expected} is needed. {advice}")


def ray_axes(shape: tuple[int, ...]) -> str:
    return "(view, column)" if len(shape) == 2 else "(view, row, column)"
