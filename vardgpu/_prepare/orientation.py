"""Checks that frames are views of an upright axis, and not transposed or sinograms.

Turning an object about the axis moves its shadow sideways, and keeps each row's total.
"""

import numpy as np

from .._errors import InputError
from .._model.noise import robust_variance
from .._types import Host

FEWEST = 12  # views, rows and columns
FAR_MORE = 12.0  # a ratio of variances that no upright scan reaches
PLAIN = 0.03  # of the attenuation's range: a change that is the object's, and not the beam's
CONSTANT = 0.003  # of the variance along an axis: totals that vary by less are conserved along it


def check_orientation(lines: Host, name: str, *, may_be_sinograms: bool) -> None:
    """`lines` is attenuation, (view, row, column), for views and rows that are spread evenly."""
    if min(lines.shape) < FEWEST:
        return
    lines = lines - np.quantile(lines, 0.02, axis=(1, 2), keepdims=True)
    noise = robust_variance(np.diff(lines, 2, axis=2)) / 6
    least = (PLAIN * np.ptp(np.quantile(lines, [0.01, 0.99]))) ** 2
    along_views, along_rows = (lines.var(axis=axis).mean() - noise for axis in (0, 1))
    rows, columns = (lines.mean(axis=axis) for axis in (2, 1))
    row_noise, column_noise = noise / lines.shape[2], noise / lines.shape[1]
    by_view, by_row = rows.var(axis=0).mean(), rows.var(axis=1).mean()

    conserved = by_row < CONSTANT * along_rows + 2 * row_noise and along_rows > max(least, noise)
    if may_be_sinograms and conserved and (along_rows > 4 * along_views or by_view > 30 * by_row):
        raise InputError(
            f"The images of {name} look like sinograms: each has the same total in every row. "
            "Give axes='y:theta:x'; or if they are views, axes='theta:y:x'."
        )
    rows, columns = (totals - totals.mean(axis=1, keepdims=True) for totals in (rows, columns))
    rising, sideways = rows.var(axis=0).mean(), columns.var(axis=0).mean()
    if rising > max(FAR_MORE * max(sideways, row_noise, column_noise), least / 4):
        raise InputError(
            f"In {name} the object moves up and down as it turns, so the axis is horizontal. "
            "Give axes='theta:x:y'; or if it is upright after all, axes='theta:y:x'."
        )
