"""A strict stand-in for the CuPy calls that the CUDA back end makes. Kernels run on the host.

It refuses what CuPy refuses or gets silently wrong, fills new memory with NaN, shuffles the
threads, and counts transfers. test_cuda_contract.py holds its names against the real package.
"""

import ctypes
import types
import weakref
from collections import Counter

import cuda_host
import numpy as np

from vardgpu._backends.sources import kernels

__version__ = "stand-in"


class Machine:
    """What the stand-in pretends to be, and what it saw."""

    def __init__(self):
        self.devices, self.driver, self.status = 2, 12090, 0
        self.capacity, self.reported_free = 1 << 32, None
        self.mode, self.shuffle, self.edit_source = "plain", True, None
        self.current = self.used = self.peak = 0
        self.stream = "default"
        self.events, self.launches = Counter(), []
        self.blocks = {}  # start address: (end, device)


machine = Machine()


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class ndarray:
    def __init__(self, values, device, base=None):
        self._values, self._device, self._base = values, device, base

    shape = property(lambda self: self._values.shape)
    size = property(lambda self: self._values.size)
    ndim = property(lambda self: self._values.ndim)
    dtype = property(lambda self: self._values.dtype)
    flags = property(lambda self: self._values.flags)
    data = property(lambda self: types.SimpleNamespace(ptr=self._values.ctypes.data))

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        if not all(isinstance(k, slice | int) for k in (key if isinstance(key, tuple) else [key])):
            raise TypeError("only basic indexing: any other kind copies")
        view = self._values[key]
        if not isinstance(view, np.ndarray):
            raise TypeError("a single element stays on the device")
        return ndarray(view, self._device, self)

    def reshape(self, *shape):
        return ndarray(self._values.reshape(*shape), self._device, self)

    def get(self):
        machine.events.update(downloads=1, downloaded=self._values.nbytes)
        return self._values.copy()

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or arr.dtype != self.dtype or arr.shape != self.shape:
            raise TypeError("set needs a NumPy array of the same dtype and shape")
        if not self.flags.c_contiguous:
            raise RuntimeError("cannot set a non-contiguous array")
        machine.events.update(uploads=1, uploaded=arr.nbytes)
        self._values[...] = arr

    def __dlpack_device__(self):
        return 2, self._device

    def __array__(self, dtype=None, copy=None):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("a truth test waits for the device")


def _release(owner, start, size):
    owner.used -= size
    owner.blocks.pop(start, None)


def empty(shape, dtype=float):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if machine.used + size > machine.capacity:
        raise OutOfMemoryError(f"Out of memory allocating {size} bytes.")
    values = np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -(2**31), dtype)
    array, start = ndarray(values, machine.current), values.ctypes.data
    machine.events["allocations"] += 1
    machine.used += size
    machine.peak = max(machine.peak, machine.used)
    machine.blocks[start] = (start + size, machine.current)
    weakref.finalize(array, _release, machine, start, size)
    return array


def asarray(a):
    """For the tests, which make device arrays with it; the package does not call it."""
    array = empty(np.shape(a), np.asarray(a).dtype)
    array.set(np.asarray(a))
    return array


def ascontiguousarray(a, dtype=None):
    if not isinstance(a, ndarray):
        raise TypeError("a device array is needed")
    if a.flags.c_contiguous and a.dtype == dtype and a.ndim:
        return a
    copy = empty(a.shape or (1,), dtype)
    copy._values[...] = a._values
    return copy


def from_dlpack(array):
    return array.__dlpack__(stream=machine.stream)


def get_default_memory_pool():
    return types.SimpleNamespace(
        free_bytes=lambda: 0, get_limit=lambda: 0, free_all_blocks=lambda: None
    )


class RawModule:
    def __init__(self, *, code=None, options=()):
        assert "#include" not in code, "CuPy's cache would miss an edited header"
        self._code = code

    def get_function(self, name):
        return lambda grid, block, args: self._launch(name, grid, block, args)

    def _launch(self, name, grid, block, args, only=-1):
        record, count = args
        if (
            type(count) is not np.int64
            or record.size != 1
            or record.dtype != kernels()[name].record.dtype
        ):
            raise TypeError(f"{name}: the arguments do not match the kernel's parameters")
        if not (len(grid) == len(block) == 1 and 0 < grid[0] < 2**31 and 0 < block[0] <= 128):
            raise ValueError(f"{name}: invalid launch shape {grid}, {block}")
        for field in kernels()[name].record.pointers:
            address = int(record[field][0])
            homes = [
                d for start, (end, d) in list(machine.blocks.items()) if start <= address <= end
            ]
            if address and only < 0 and machine.current not in homes:
                raise ValueError(f"{name}.{field} is not memory of the current device")
        machine.events["launches"] += 1
        machine.launches.append((name, machine.current, machine.stream, grid[0] * block[0]))
        source = machine.edit_source(self._code) if machine.edit_source else self._code
        library = cuda_host.build(source, machine.mode)
        seed = machine.events["launches"] * machine.shuffle
        shape = ctypes.c_longlong(count), grid[0], block[0]
        getattr(library, f"run_{name}")(record.ctypes, *shape, seed, ctypes.c_longlong(only))
        if machine.mode == "races" and (races := library.end_launch()):
            raise AssertionError(f"{name}: {races} racing accesses")


class Device:
    def __init__(self, device=None):
        self._index = device

    def __enter__(self):
        self._before, machine.current = machine.current, self._index

    def __exit__(self, *args):
        machine.current = self._before


def _device_count():
    if machine.status or not machine.driver:
        raise CUDARuntimeError(machine.status or 35)
    return machine.devices


cuda = types.SimpleNamespace(
    Device=Device,
    get_current_stream=lambda: types.SimpleNamespace(
        synchronize=lambda: machine.events.update(waits=1)
    ),
    driver=types.SimpleNamespace(ctxGetCurrent=lambda: 1),
    memory=types.SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    runtime=types.SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        driverGetVersion=lambda: machine.driver,
        runtimeGetVersion=lambda: 12090,
        getDeviceCount=_device_count,
        getDevice=lambda: machine.current,
        setDevice=lambda device: setattr(machine, "current", device),
        getDeviceProperties=lambda device: {
            "name": b"Stand-in",
            "major": 8,
            "minor": 0,
            "multiProcessorCount": 2,
            "l2CacheSize": 72 << 20,
        },
        memGetInfo=lambda: (
            machine.reported_free or machine.capacity - machine.used,
            machine.capacity,
        ),
    ),
)
