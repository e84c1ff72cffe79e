"""Whether a smooth has enough cosines for the signal, and whether it misses a local feature."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.predictor import Predictor
from cosreg.models.regression import Regression
from cosreg.models.terms.base import wholes
from cosreg.models.terms.smooth import Smooth

_BINS = 4096
_LIMIT = 4.5  # standard errors; chance alone passes it in about one fit in a thousand
_EDGE, _EDGE_ALONE = 4.8, 3.5  # the second is by the windows' own scores, against outliers


def basis_problems(
    regression: Regression, predictor: Predictor, score: Array, variance: Array
) -> Iterator[str]:
    """A score test, at the fitted eta, of each cosine that the basis leaves out."""
    weights, inputs = regression.weights, regression.covariates.inputs
    for term in predictor.terms:
        if not (isinstance(term, Smooth) and term.conjugate):
            continue
        multiplier = term.multiplier(inputs)
        # A heavy row may be one observation.
        each = score * multiplier, np.maximum(weights, 1) * variance * multiplier**2
        bins = np.rint(term.position(inputs) * _BINS).astype(int)
        # The real part of this transform is the sum of cos(pi j u), for every j at once.
        sums, squares = (np.fft.fft(np.bincount(bins, weights * v, 2 * _BINS)).real for v in each)
        resolved = int(term.width * (np.count_nonzero(np.bincount(bins)) - 1))
        highest = min(max(6 * term.highest, int(100 * term.width)), resolved, _BINS // 4)
        j = np.arange(term.highest + 1, highest + 1)
        z = np.abs(sums[j]) / np.sqrt(np.maximum(squares[0] + squares[2 * j], 0) / 2 + 1e-300)
        too_small, plain = z.max(initial=0) > _LIMIT, len(wholes(regression.terms)[term.whole]) == 1
        # A stretched end has few rows in a window, too few to judge the noise by.
        bins = np.rint(replace(term, stretch=0.0).position(inputs) * _BINS).astype(int)
        by_bin = np.array([np.bincount(bins, weights * v) for v in (*each, each[0] != 0)])
        if plain and _has_edge(by_bin, term.highest):
            yield (
                f"{term.label} misses a local feature, such as a jump or a spike, so its band is "
                "wrong there. Give it adaptive=True."
            )
        elif too_small:
            finest = j[z > max(_LIMIT, z.max() / 2)].max()
            needed = 10 * int(np.ceil(0.125 * finest * term.size / term.highest))
            yield (
                f"The basis of {term.label} is too small: the residuals hold finer detail than it "
                f"can follow ({z.max():.1f} standard errors). Try basis={needed}."
            )


def _has_edge(by_bin: Array, highest: int) -> bool:
    """Whether the scores in two neighbouring windows differ in one place, far more than elsewhere.

    The windows are shorter than the finest cosine's wave. The noise is judged in a wider one.
    `by_bin` has the sums of the scores, of their variances and of the rows.
    """
    totals = np.pad(np.cumsum(by_bin, axis=1), [(0, 0), (1, 0)])
    places = np.flatnonzero(by_bin[2])

    def over(start: int, stop: int) -> Array:
        first, last = (totals.take(places + shift, axis=1, mode="clip") for shift in (start, stop))
        return last - first

    for half in (max(_BINS // (parts * highest), 1) for parts in (2, 4)):
        edge = np.abs(over(0, half) - over(-half, 0))[0]
        near, wide = (over(-k, k)[1:] + 1e-300 for k in (half, 8 * half))
        z = edge / np.sqrt(np.abs(wide[0] / wide[1] * near[1]))
        usual = max(np.median(z) / 0.675, 1)  # streaks, or detail everywhere, raise it
        if np.any((z > _EDGE * usual) & (edge**2 > _EDGE_ALONE**2 * near[0])):
            return True
    return False
