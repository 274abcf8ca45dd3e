"""Tells raw readings from data that was already normalised or logged."""

import numpy as np

from .._errors import InputError
from .._types import Host

LARGEST_PROCESSED = 20.0  # no transmission or line integral is larger


def recognise(readings: Host, flats: list[Host], given: str | None, name: str) -> tuple[str, bool]:
    """ "raw", "transmission" or "log", and whether the flats and darks apply to the readings."""
    finite = np.where(np.isfinite(readings), readings, np.nan)
    if np.isnan(finite).all():
        raise InputError(f"{name} holds no finite reading.")
    if given:
        return given, given == "raw"
    top = np.nanquantile(finite, 0.999)
    fractional = bool(np.any(finite % 1 > 0))
    processed = fractional and top < LARGEST_PROCESSED
    if flats:
        level = np.nanmedian(flats[0])
        if not (processed and level > 50 * top) and not (processed and level == 1 and top > 1.5):
            return "raw", True
    band = max(finite.shape[2] // 32, 1)
    edges = [np.nanmedian(side) for side in (finite[..., :band], finite[..., -band:])]
    inner = np.nanmean(finite[..., finite.shape[2] // 4 : -(finite.shape[2] // 4) or None])
    if not processed and max(edges) >= 0.5 * inner:
        return "raw", True
    if processed and min(edges) < 0.2 * inner and max(edges) < max(inner, 0.8 * top):
        return "log", False
    if processed and top < 1.6 and max(edges) > inner - 0.01 * top and max(edges) > 0.2:
        return "transmission", False
    if processed and max(edges) < 0.97 * inner and top > 1.2:
        return "log", False
    raise InputError(
        f"{name} has no flats that suit it, and its values (edges {max(edges):.3g}, middle "
        f"{inner:.3g}) do not show what they are. Give kind='raw', 'transmission' or 'log'."
    )
