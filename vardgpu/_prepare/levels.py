"""Finds a scan's levels: where its detector clips, what air transmits, which views fail."""

import numpy as np

from .._errors import InputError
from .._types import Host
from . import references
from .measured import MeasuredScan
from .prepared import Block
from .shifts import is_all_in_view

# Readings are clipped when at least this many stand at the very top, and this many times as many
# as at each of the values just below.
FEWEST_CLIPPED, PILE_UP = 20, 10
JUST_BELOW = 0.02  # of the top
LOST_FLATS = 0.3  # with more than this share of the flats clipped, the open beam is unknown
BLANK_VIEW = 0.002  # a view with less than this share of the usual counts had no beam
FEWEST_TO_JUDGE = 100  # counts in a usual view. With fewer, an empty view may be chance
BRIGHTER = 1.05  # a part of the detector that transmits this much more than another is not the same
# An object that is all in view has nearly the same total in each. A view with this much more, and
# this many times their spread, has something else in it. At most this share of the views may.
SHADOWED, SHADOW_SPREADS, MOST_SHADOWED = 0.25, 10, 0.3


def find_ceiling(scan: MeasuredScan, readings: Host, flats: list[Host], *, noisy: bool) -> None:
    found, given = scan.calibration, scan.options.saturation
    if given or found.kind != "raw":
        found.ceiling = given
        return
    groups = [readings, *flats]
    top = max(float(np.max(g, initial=0, where=np.isfinite(g))) for g in groups)
    # 12 bits may be stored as they are, or shifted up.
    binary = top >= 255 and top % 1 == 0 and f"{int(top):b}".rstrip("0").count("0") == 0
    binary = binary and f"{int(top):b}".count("1") >= 8
    clipped = float(np.mean([np.mean(group == top) for group in flats])) if flats else 0.0
    if not (
        (binary and clipped > LOST_FLATS) or any(_piled(g, top, noisy or binary) for g in groups)
    ):
        return
    found.ceiling = top
    lost = clipped if flats else float(np.mean(readings == top))
    if lost > LOST_FLATS and flats:
        raise InputError(
            f"{clipped:.0%} of the flats' pixels saturate at {top:g}, so the open beam is unknown. "
            "Give `flats` taken with less exposure, or as a level; or give a higher `saturation` "
            "to use them as they are."
        )
    if lost > LOST_FLATS / 10:
        found.notes.append(
            f"{lost:.0%} of the {'flats' if flats else 'views'} saturate at {top:g}, so values may "
            "be too low. Those readings are left out; give a higher `saturation` to keep them."
        )


def _piled(readings: Host, top: float, likely: bool) -> bool:
    """Air with no noise piles up too. So noise must straddle the top, unless that is `likely`."""
    below = readings[(readings < top) & (readings > top - max(JUST_BELOW * top, 3))]
    each = len(below) / max(len(np.unique(below)), 1)
    pile = np.sum(readings == top)
    return len(below) > (0 if likely else pile / 4) and pile > max(FEWEST_CLIPPED, PILE_UP * each)


def find_air(scan: MeasuredScan, block: Block, ends: Block | None) -> None:
    """Also scales the flat of `block`. `ends` holds a row near the top and one near the bottom."""
    found, given = scan.calibration, scan.options.air
    totals = block.counts.sum(axis=(1, 2))
    lit = (totals > BLANK_VIEW * np.median(totals)) | (np.median(totals) < FEWEST_TO_JUDGE)
    if not lit.all():
        found.notes.append(
            f"{(~lit).sum()} blank views are left out, the first being {lit.argmin()}."
        )
    air = np.zeros(len(lit))
    air[lit], found.origins["air"] = (given, "given") if given else _levels(scan, block, ends, lit)
    level = float(np.median(air[lit]))
    if found.origins["air"].startswith("from") and abs(level - 1) > references.NOTABLE_AIR:
        found.notes.append(
            f"Air transmits {level:.3g} of the flat, as after a change of exposure, so the flat is "
            "scaled to match. If the detector's edges see the object or its holder, give air=1."
        )
    block.flat *= air[:, None, None]
    if len(shadowed := np.flatnonzero(lit)[_shadowed(block.counts[lit], block.flat[lit])]):
        air[shadowed] = 0
        found.notes.append(
            f"{len(shadowed)} views are shadowed, as by a rig, and are left out. The first is "
            f"{scan.selection.views[shadowed[0]]}."
        )
    found.air = air.tolist()


def _levels(
    scan: MeasuredScan, block: Block, ends: Block | None, lit: Host
) -> tuple[Host | float, str]:
    found, counts, flat = scan.calibration, block.counts[lit], block.flat[lit]
    sides = references.air_levels(counts, flat)
    brightest = references.brightest_band(counts, flat)
    # An even slab across the middle rows passes for air at the sides. And an object that runs from
    # top to bottom is no brighter there than in the middle.
    beside = 0.0 if sides is None else np.median(sides)
    least = max(brightest / BRIGHTER, BRIGHTER * max(beside, counts.sum() / flat.sum()))
    if ends:
        in_beam = np.flatnonzero(ends.flat.mean(axis=(0, 2)) > ends.flat.mean() / 2)
        rows = [
            references.air_levels(ends.counts[lit, k, None], ends.flat[lit, k, None])
            for k in in_beam
        ]
        beyond = max((row for row in rows if row is not None), key=np.median, default=np.zeros(1))
        # Of two levels, that nearer to the flat's is believed.
        if np.median(beyond) > least and np.median(beyond) * beside < 1:
            return beyond, "from the top or bottom"
    # Whoever normalised the data has set its level, so there a dim margin is a container.
    if sides is not None and (found.kind == "raw" or beside > 1 - references.NOTABLE_AIR):
        return sides, "from the edges"
    if not (scan.raw.flats or scan.raw.open_beam) and found.kind == "raw":
        found.notes.append("No air is in view either, so values are too low by an unknown amount.")
    elif brightest > BRIGHTER:
        found.notes.append(
            f"The views are up to {brightest:.3g} times brighter than the flats, so the exposures "
            "differ. No air is in view, so values may be too low. Give their ratio as `air`."
        )
        return brightest, "the least that it can be"
    return 1.0, "none in view"


def _shadowed(counts: Host, flat: Host) -> Host:
    """(view,)."""
    seen, lit = counts.sum(axis=1), flat.sum(axis=1)
    lines = np.log((lit + 0.5) / (seen + 0.5))
    masses = lines.mean(axis=1)
    usual = np.median(masses)
    spread = 1.5 * np.median(np.abs(masses - usual))
    shadowed = masses > usual + max(SHADOWED * usual, SHADOW_SPREADS * spread, 0.05)
    plain = shadowed.mean() < MOST_SHADOWED and len(lines) >= 8 and lines.shape[1] >= 8
    return shadowed & (plain and is_all_in_view(lines[~shadowed]))
