"""Readings that are not what they seem: wrapped, scaled, shaded, or with no darks."""

import numpy as np
from scipy.ndimage import binary_opening, median_filter

from .._types import Host
from .measured import MeasuredScan
from .prepared import Block

LONGEST_LINE = 20.0  # no detector sees through more
COUNTING = 0.04  # a gain this near 1 is a photon counter's, which has no dark level
# A slit passes less than the first at the detector's edge, and the second is air inside it.
SLIT, OPEN = 0.5, 0.95
SHADED, SHADED_WIDTH = 1.15, 1 / 24  # views this much brighter than their flats, over such a share


def find_wrap(scan: MeasuredScan, readings: Host, rows: Host) -> bool:
    """Whether unsigned readings were stored as signed. No dark level lies so far below zero."""
    dtype = scan.frames[0].dtype
    if dtype.kind != "i" or dtype.itemsize > 2:
        return False
    top = np.iinfo(dtype).max
    groups = [readings, *(frames.read(rows) for _, frames in scan.raw.flats[:1])]
    # A marker is one value, and readings that wrapped are many.
    if not any(len(np.unique(group[group < -top / 8])) > 8 for group in groups):
        return False
    scan.calibration.unsigned = True
    for frames in scan.frames:
        frames.unsigned = True
    scan.calibration.notes.append(
        f"Readings above {top} were stored as negative numbers, and are taken as unsigned."
    )
    return True


def find_unit(scan: MeasuredScan, lines: Host) -> None:
    if (longest := float(np.nanquantile(lines, 0.99))) > LONGEST_LINE:
        scan.calibration.unit = unit = 10.0 ** np.ceil(np.log10(longest / 5)).item()
        scan.calibration.notes.append(
            f"The logged values reach {longest:.4g}, which no attenuation does. They are divided "
            f"by {unit:g}, which is a guess, so the image's scale is not known."
        )


def check_darks(scan: MeasuredScan, flats: list[Host]) -> None:
    found, raw = scan.calibration, scan.raw
    chance = np.hypot(COUNTING, 3 * np.sqrt(2 / max(sum(group[1:].size for group in flats), 1)))
    camera = found.origins["gain"] == "from the flats" and abs(np.log(found.gain)) > chance
    if camera and not raw.darks and "beam" not in raw.scanner:
        found.notes.append(
            "There are no darks, and the noise is not that of counted photons. If the camera has a "
            "dark level, the values are too low. Give `darks`, or darks=0 if it has none."
        )


def find_border(scan: MeasuredScan, block: Block) -> None:
    """Leaves out a dark edge of the detector that never changes, if there is air inside it."""
    seen, lit = block.counts.sum(axis=1), block.flat.sum(axis=1)
    columns, parts = seen.shape[1], []
    for part in np.array_split(np.arange(len(seen)), min(8, len(seen))):
        parts.append(seen[part].sum(axis=0) / np.maximum(lit[part].sum(axis=0), 1e-30))
    clearest, alive, widths = median_filter(np.max(parts, axis=0), 3), lit.any(axis=0), []
    for side, live in ((clearest, alive), (clearest[::-1], alive[::-1])):
        side = side[: columns // 4]
        shaded = len(side) > 2 and live[0] and side[0] < SLIT and side.max() > OPEN
        # Its penumbra fades out beyond the column that is nearly open.
        widths.append(int(1.2 * np.argmax(side > OPEN)) + 1 if shaded else 0)
    if any(widths):
        scan.calibration.border = first, stop = [widths[0], columns - widths[1]]
        for array in (block.counts, block.flat):
            array[..., :first] = array[..., stop:] = 0
        scan.calibration.notes.append(
            f"The detector's edge is dark in every view, as behind a slit. Only columns {first} to "
            f"{stop - 1} are used."
        )


def check_flats(scan: MeasuredScan, block: Block) -> None:
    """An object in the flats makes the views brighter than they are, in its shadow alone."""
    if not (scan.raw.flats and scan.calibration.use_references):
        return
    seen, lit = (array.sum(axis=(0, 1)) for array in (block.counts, block.flat))
    bright = seen > SHADED * lit + 5 * np.sqrt(lit)
    bright = binary_opening(bright, np.ones(max(round(SHADED_WIDTH * len(lit)), 3)))
    if 0 < bright.mean() < 1 and np.median(lit[bright] * SHADED) < np.quantile(
        lit[~bright], 0.9, method="higher"
    ):
        first, last = np.flatnonzero(bright)[[0, -1]]
        scan.calibration.notes.append(
            f"Something is in the flats, as if the sample was not moved far enough: from column "
            f"{first} to {last} they are up to {np.max(seen[bright] / lit[bright]):.2g} times "
            "darker than the views. Give other `flats`."
        )
