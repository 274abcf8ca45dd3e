"""Which part of a virtual HDF5 dataset comes from which source."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np

from .._types import Host

Sides = list[Host]  # the indices that are selected along each axis
Mapping = tuple[str, str, Sides, Callable[[tuple[int, ...]], Sides]]


def mappings(dataset: h5py.Dataset) -> Iterator[Mapping]:
    """Each source's file and path, what it fills, and what it gives for a shape of its own."""
    for source in dataset.virtual_sources():
        filled = _selected(source.vspace, dataset.shape)
        taken = functools.partial(_selected, source.src_space)
        if "%b" not in source.file_name + source.dset_name:
            yield source.file_name, source.dset_name, filled, taken
            continue
        # One source for each block of an unlimited selection, numbered in its name.
        _, _, counts, blocks = source.vspace.get_regular_hyperslab()
        axis = counts.index(h5py.h5s.UNLIMITED)
        for number, start in enumerate(range(0, len(filled[axis]), blocks[axis])):
            part = [*filled[:axis], filled[axis][start : start + blocks[axis]], *filled[axis + 1 :]]
            name, path = (
                n.replace("%b", str(number)) for n in (source.file_name, source.dset_name)
            )
            yield name, path, part, taken


def _selected(space: Any, shape: tuple[int, ...]) -> Sides:
    """An unlimited selection ends where `shape` does."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return [np.arange(side) for side in shape]
    if not space.is_regular_hyperslab():
        return [np.arange(a, b + 1) for a, b in zip(*space.get_select_bounds(), strict=True)]
    sides = []
    for axis, (start, stride, count, block) in enumerate(
        zip(*space.get_regular_hyperslab(), strict=True)
    ):
        end = shape[axis] if axis < len(shape) else 0
        unlimited = h5py.h5s.UNLIMITED in (count, block)
        count, block = (min(n, end) if unlimited else n for n in (count, block))
        indices = (start + stride * np.arange(count)[:, None] + np.arange(block)).ravel()
        sides.append(indices[indices < end] if unlimited else indices)
    return sides
