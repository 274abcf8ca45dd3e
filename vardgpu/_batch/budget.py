"""How to cut a scan so that it fits in memory."""

import bisect
import math
import re
from dataclasses import dataclass
from typing import Any

from .._backends.base import Backend
from .._backends.host import free_host_memory
from .._engine.memory import solve_bytes
from .._engine.plan import SAMPLE_ROWS, Plan
from .._engine.settings import Settings
from .._errors import InputError, TooLargeError, positive, size_text
from .._geometry.base import optics_of, replaced
from .._model.priors import SparsePrior, couples_slices
from .._prepare.load import bytes_to_calibrate
from .._prepare.prepared import Prepared

# Rows solved on each side of a slab and thrown away, when the prior couples slices.
OVERLAP, LEAST_OVERLAP = 6, 4
LIBRARIES = 5 << 20  # HDF5's indices, threads' stacks, code first used, and the like
FREE_SHARE = 0.8  # of the free memory, leaving room for others and for fragmentation
LONG_RUN, SHORT_RUN = 16, 4  # slices that the CPU's and the GPU's projectors take at once
TALLEST_SLAB = 256  # taller ones save no work, and lose more to a kill


def parse_size(memory: Any) -> int | None:
    """Bytes, from a number or text like "8GB" or "512MiB"."""
    if not isinstance(memory, str):
        return None if memory is None else int(positive("memory", memory))
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*([kmgt]?)(i?)b?\s*", memory.lower())
    if not found or not float(found[1]):
        raise InputError(f"memory is {memory!r}; give a size like 8GB or 512MiB.")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))


@dataclass(frozen=True)
class Cut:
    """`rows` are kept from a slab, with `overlap` beside them; or, if `streamed`, read at once."""

    rows: int
    overlap: int = 0
    streamed: bool = False


class Budget:
    """`cap` bounds both host and device memory; `sharers` processes divide the host's."""

    def __init__(self, backend: Backend, cap: int | None, sharers: int) -> None:
        self._backend = backend
        self._host = min(cap or math.inf, FREE_SHARE * free_host_memory() / sharers)
        self._device = min(cap or math.inf, FREE_SHARE * backend.free_memory())

    def cut(self, scan: Prepared, plan: Plan, settings: Settings) -> Cut:
        """Raises TooLargeError if no cut fits."""
        self._require(0, bytes_to_calibrate(scan), "a few rows", "fewer `views`")
        rows = scan.geometry.rows or 1
        divisible = optics_of(scan.geometry).planar and not isinstance(settings.prior, SparsePrior)
        overlap = OVERLAP * (divisible and couples_slices(settings.prior, plan.grid))
        if self._fits(*self._slab(scan, plan, settings, rows)) and not (
            divisible and rows > TALLEST_SLAB
        ):
            return Cut(rows, overlap)
        if not divisible:
            return self._stream(scan, plan, settings)

        def need(slices: int) -> tuple[int, int]:  # the next slab is read while this one is solved
            device, host = self._slab(scan, plan, settings, slices)
            return device, host + scan.bytes_to_read(slices)

        least = min(
            max(1 + 2 * min(overlap, LEAST_OVERLAP), SAMPLE_ROWS * (settings.strength == "auto")),
            rows,
        )
        self._require(
            *need(least), f"a slab of {least} rows", "`bin`, a coarser `grid` or fewer `views`"
        )
        sizes = range(least, min(rows, TALLEST_SLAB) + 1)
        slices = sizes[bisect.bisect_left(sizes, True, key=lambda n: not self._fits(*need(n))) - 1]
        # The kernels work on runs of slices, and a part of a run costs as much as a whole one.
        if slices > 2 * LONG_RUN:
            slices -= slices % LONG_RUN
        elif slices >= least + SHORT_RUN:
            slices -= slices % SHORT_RUN
        overlap = min(overlap, max((slices - SHORT_RUN) // 2, LEAST_OVERLAP))
        return Cut(max(slices - 2 * overlap, 1), overlap)

    def _stream(self, scan: Prepared, plan: Plan, settings: Settings) -> Cut:
        device = solve_bytes(scan.geometry, plan, settings, self._backend, streamed=True)
        self._require(
            device, self._results(plan), "the volume", "`bin`, a coarser `grid` or fewer `rows`"
        )
        self._require(0, scan.bytes_to_read(1), "one row", "fewer `views`")
        sizes = range(1, (scan.geometry.rows or 1) + 1)
        too_many = bisect.bisect_left(
            sizes, True, key=lambda n: not self._fits(0, 2 * scan.bytes_to_read(n))
        )
        return Cut(max(too_many, 1), streamed=True)

    def _slab(self, scan: Prepared, plan: Plan, settings: Settings, rows: int) -> tuple[int, int]:
        """Bytes on the device, and on the host."""
        geometry = scan.geometry
        if rows != (geometry.rows or 1):
            geometry, plan = replaced(geometry, rows=rows), plan.for_slab(rows)
        return solve_bytes(geometry, plan, settings, self._backend), scan.bytes_to_read(
            rows
        ) + self._results(plan)

    def _results(self, plan: Plan) -> int:
        return 0 if self._backend.name == "cpu" else 4 * 4 * math.prod(plan.working.shape)

    def _demands(self, device: int, host: int) -> list[tuple[float, float, str]]:
        if self._backend.name == "cpu":
            return [(device + host + LIBRARIES, self._host, "memory")]
        return [
            (device, self._device, f"memory on {self._backend.name}"),
            (host + LIBRARIES, self._host, "memory"),
        ]

    def _fits(self, device: int, host: int) -> bool:
        return all(needed <= allowed for needed, allowed, _ in self._demands(device, host))

    def _require(self, device: int, host: int, what: str, advice: str) -> None:
        for needed, allowed, where in self._demands(device, host):
            if needed > allowed:
                raise TooLargeError(
                    f"This scan needs {size_text(needed)} of {where} for {what}, but "
                    f"{size_text(allowed)} may be used. Allow more `memory`, or try {advice}."
                )
