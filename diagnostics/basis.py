"""Whether a smooth has enough cosines for the signal."""

from collections.abc import Iterator

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.regression import Regression
from cosreg.models.terms.smooth import Smooth

_BINS = 4096
_LIMIT = 4.5  # standard errors; chance alone passes it in about one fit in a thousand


def basis_problems(regression: Regression, score: Array) -> Iterator[str]:
    """A score test, at the fitted eta, of each cosine that the basis leaves out."""
    smooths = [
        term
        for term in regression.predictors[0].terms
        if isinstance(term, Smooth) and term.conjugate
    ]
    if not smooths:
        return
    weights, inputs = regression.weights, regression.covariates.inputs
    for term in smooths:
        own = score * term.multiplier(inputs)
        bins = np.rint(term.position(inputs) * _BINS).astype(int)
        # The real part of this transform is the sum of cos(pi j u), for every j at once.
        sums, squares = (
            np.fft.fft(np.bincount(bins, weights * v, 2 * _BINS)).real
            for v in (own, np.maximum(weights, 1) * own**2)  # a heavy row may be one observation
        )
        resolved = int(term.width * (len(np.unique(bins)) - 1))
        highest = min(max(6 * term.highest, int(100 * term.width)), resolved, _BINS // 4)
        j = np.arange(term.highest + 1, highest + 1)
        z = np.abs(sums[j]) / np.sqrt(np.maximum(squares[0] + squares[2 * j], 0) / 2 + 1e-300)
        if z.max(initial=0) > _LIMIT:
            needed = 10 * int(
                np.ceil(0.125 * j[z > max(_LIMIT, z.max() / 2)].max() * term.size / term.highest)
            )
            yield (
                f"The basis of {term.label} is too small: the residuals hold finer detail than it "
                f"can follow ({z.max():.1f} standard errors). Try basis={needed}."
            )
