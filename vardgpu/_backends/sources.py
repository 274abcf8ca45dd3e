"""The kernel sources, and the argument records that are read from their declarations."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from struct import Struct
from typing import Any

import numpy as np

SCALARS = {"float": np.float32, "double": np.float64, "int": np.int32, "Index": np.int64}
MODULES = (
    "algebra",
    "axes",
    "edges",
    "fbp",
    "features",
    "uncertainty",
    "warp",
    "likelihood",
    "offsets",
    "priors",
    "project",
    "scanner",
    "trace",
    "updates",
    "upright",
)


@dataclass(frozen=True)
class Record:
    """A kernel's struct: its layout, and the element type that each pointer field needs."""

    name: str
    dtype: np.dtype[np.void]
    pointers: dict[str, np.dtype[np.generic]]

    @functools.cached_property
    def fields(self) -> list[tuple[str, Any]]:
        """In order: each name, with its element type if it is a pointer and else None."""
        return [(name, self.pointers.get(name)) for name in self.dtype.names or ()]

    @functools.cached_property
    def pack(self) -> Callable[..., bytes]:
        """From the fields' values in order to the struct's bytes."""
        codes = "".join(self.dtype[name].char for name, _ in self.fields)
        return Struct(codes + "x" * (self.dtype.itemsize - Struct(codes).size)).pack


@dataclass(frozen=True)
class Kernel:
    module: str
    record: Record
    sums: int


def native_path(name: str) -> Path:
    """A file that the build installed."""
    return Path(str(resources.files("vardgpu") / "_native" / name))


@functools.cache
def joined_source(module: str) -> str:
    """A module with its headers joined in, since CuPy's cache does not notice an edited header."""
    seen = set()

    def expand(name: str) -> str:
        if name in seen or name.startswith("cpu/"):
            return ""
        seen.add(name)
        lines = [f'#line 1 "{name}"']
        text = native_path(f"kernels/{name}").read_text(encoding="utf-8")
        for number, line in enumerate(text.splitlines(), start=1):
            if header := re.fullmatch(r'#include "(.+)"', line):
                lines += [expand(header[1]), f'#line {number + 1} "{name}"']
            else:
                lines.append("" if line == "#pragma once" else line)
        return "\n".join(lines)

    return expand(f"{module}.cu") + "\n"


@functools.cache
def kernels() -> dict[str, Kernel]:
    """Every entry point, by name."""
    found = {}
    for module in MODULES:
        source = joined_source(module)
        declared = re.findall(r"^(?:LANE|ITEM)_KERNEL\((\w+), (\w+)(?:, (\d+))?\)", source, re.M)
        for name, struct, sums in declared:
            found[name] = Kernel(module, _record(source, struct), int(sums or 0))
        for name in re.findall(r"^GPU_KERNEL\((\w+),", source, re.M):
            found[name] = Kernel(module, _record(source, "Projection"), 0)
        for family in re.findall(r"^PROJECTORS\((\w+),", source, re.M):
            for name in (
                f"{way}_{family}{end}" for way in ("forward", "back") for end in ("", "_pair")
            ):
                found[name] = Kernel(module, _record(source, "Projection"), 0)
    return found


def _record(source: str, struct: str) -> Record:
    found = re.search(rf"^struct {struct}(?: : (\w+))? {{\n(.*?)^}};", source, re.M | re.S)
    assert found, struct
    if found[1]:
        return _record(source, found[1])
    fields = re.findall(r"^    (?:const )?(\w+)(\*?) (\w+);", found[2], re.M)
    layout = [(name, np.uint64 if star else SCALARS[kind]) for kind, star, name in fields]
    pointers = {name: np.dtype(SCALARS[kind]) for kind, star, name in fields if star}
    return Record(struct, np.dtype(layout, align=True), pointers)
