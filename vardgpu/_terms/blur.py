"""A blur of the finished image, where its finest detail would take up misfit."""

import numpy as np

from .._model.sample import Sampler
from .._types import Host
from .base import Term
from .statistics import DEVIATIONS, SAMPLE_ROWS

# Misfit that the model lacks, such as fringes and a scintillator's halo, is taken up by the image's
# finest detail. Where the residuals show such misfit, the image is blurred by this many voxels.
BLUR = 0.45
# Columns apart, and the correlation of signs that is not chance. The voxels' own error rings, and
# so cancels over several lags.
STRUCTURE_LAGS, STRUCTURE = (4, 5, 6, 7), 0.035


class Blur(Term):
    name, rank, vard_only = "blur", 8, True
    metavar, help = "VOXELS", "Of the image; 0 is off [auto]."
    note = (
        "The residuals are correlated, so the image is smoothed by {:.2g} voxels. `blur=0` turns "
        "this off."
    )

    def conclude(self) -> None:
        if self.values.smooth:
            residuals = Sampler(self.problem, SAMPLE_ROWS).take(self.problem.residuals)
            self.values.blur = BLUR * is_structured(residuals)


TERM = Blur


def is_structured(residuals: Host) -> bool:
    """Whether residuals a few columns apart agree, as neither noise nor the voxels' error does."""
    signs = np.sign(residuals - residuals.mean(axis=0)) * (residuals != 0)
    products = np.concatenate([signs[..., k:] * signs[..., :-k] for k in STRUCTURE_LAGS], axis=2)
    count = np.count_nonzero(products)
    return bool(products.sum() > max(STRUCTURE * count, DEVIATIONS * np.sqrt(count)))
