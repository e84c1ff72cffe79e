"""Overdispersion: counts that vary more than a family without a free scale allows."""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.families.base import Parameters
from cosreg.models.regression import Regression

_LEAST_RATIO = 1.2  # below it, bands would widen by under a tenth
_PLAIN = 4.0  # standard errors, by the rows' own spread, beyond which nothing is simulated
_MOST_COPIES = 20_000
_MOST_VALUES = 10_000_000


def dispersion_problem(regression: Regression, at: Parameters) -> str | None:
    """A score test (Dean 1992), whose null distribution is simulated, as sparse counts skew it.

    A row's excess is its squared residual less the variance, and less the part that is linear in
    the residual. So a lone event where few were expected is no evidence, and nor is one trial.
    """
    family, weights = regression.family, regression.weights
    if not (remedy := family.overdispersion_remedy()):
        return None
    # A weight counts observations, so each of them is simulated, within reason.
    copies = np.minimum(np.ceil(weights), max(_MOST_COPIES // len(weights), 1)).astype(int)
    row = np.repeat(np.arange(len(weights)), copies)
    at = {name: values[row] for name, values in at.items()}
    with np.errstate(all="ignore"):
        mean, variance, skew = family.noise(at).stats("mvs")
        lean = np.nan_to_num(skew * np.sqrt(variance), posinf=0, neginf=0)
    share = (weights / copies)[row] / (1 + variance)

    def excess(y: Array) -> Array:
        return np.asarray(share * ((y - mean) * (y - mean - lean) - variance))

    found, expected = excess(regression.y[row]), share @ variance
    total = found.sum()
    if not total > (_LEAST_RATIO - 1) * expected > 0:
        return None
    if total < _PLAIN * np.sqrt(found @ found):
        rng = np.random.default_rng(0)
        for _ in range(np.clip(_MOST_VALUES // len(row), 50, 1000)):
            if excess(family.simulate(rng, at, row.shape)).sum() >= total:
                return None
    return (
        f"The counts are overdispersed: their variance is {1 + total / expected:.3g} times what "
        f"the {family.name} family allows, so the bands are too narrow. {remedy} "
        "Or the formula may lack a term."
    )
