"""The two back ends, and the choice between them."""

import functools
import logging
import re
from typing import Any

from .._errors import DeviceError, InputError
from . import cpu, cuda
from .arrays import device_of
from .base import Backend


def to_host(array: Any) -> Any:
    """A NumPy array as it is, and a device array copied."""
    if device_of(array) is None:
        return array
    backend = select("auto", array)
    with backend.active():
        return backend.download(backend.adopt(array))


def check_device(device: str) -> None:
    """Refuses a wrong name, or a GPU where there is none, without opening one."""
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        raise InputError(
            f"device is {device!r}; choose 'auto', 'cpu', 'cuda' or one like 'cuda:1'."
        )
    if device.startswith("cuda") and (problem := cuda.why_unavailable()):
        raise DeviceError(f"device='cuda' needs a GPU. {problem} Or use device='cpu'.")


def select(device: str, *arrays: Any) -> Backend:
    """The back end for "auto", "cpu", "cuda" or "cuda:N". Device arrays fix which GPU it is."""
    check_device(device)
    homes = {device_of(array) for array in arrays} - {None}
    index = int(device[5:]) if ":" in device else None
    if homes:
        home = homes.pop()
        if homes or device == "cpu" or index not in (None, home):
            raise DeviceError(
                f"device is {device!r}, but an array is on cuda:{home}. Put the arrays on one "
                "device and leave device='auto'."
            )
        index = home
    elif device == "cpu":
        return cpu.CpuBackend()
    elif device == "auto" and (problem := cuda.why_unavailable()):
        if absent := cpu.why_unavailable():
            raise DeviceError(f"No GPU found. {problem} {absent}")
        _say_once(f"No GPU found, so the CPU is used. {problem}")
        return cpu.CpuBackend()
    try:
        return cuda.CudaBackend(index)
    except DeviceError as error:
        if device != "auto" or index is not None or cpu.why_unavailable():
            raise
        _say_once(f"The CPU is used. {error}")
        return cpu.CpuBackend()


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger("vardgpu").warning(message)
