"""Dispersion: counts that vary more, or less, than their family allows."""

from collections.abc import Callable

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.streams import stream_for
from cosreg.models.families.negative_binomial import NegativeBinomial
from cosreg.models.families.poisson import Poisson
from cosreg.models.likelihood.family import Parameters
from cosreg.models.likelihood.supports import Counts
from cosreg.models.regression import Regression

_LEAST_RATIO = 1.2  # below it, bands would widen by under a tenth
_MOST_RATIO = 0.7  # above it, they would narrow by under a sixth
_PLAIN = 4.0  # standard errors, by the rows' own spread, beyond which nothing is simulated
_MOST_VALUES = 10_000_000


def dispersion_problem(
    regression: Regression, at: Parameters, count_parameters: Callable[[], float]
) -> str | None:
    """A score test (Dean 1992), whose null distribution is simulated, as sparse counts skew it.

    A row's excess is its squared residual less the variance, and less the part that is linear in
    the residual. So a lone event where few were expected is no evidence, and nor is one trial.
    """
    family = regression.family
    weights, remedy = regression.weights, family.if_overdispersed
    if regression.marks or not getattr(family, "counted", True):  # no variance to measure
        return None
    if isinstance(family, NegativeBinomial):
        family = Poisson()  # the least that it can vary
    elif not remedy:
        return None
    with np.errstate(all="ignore"):
        mean, variance, skew = family.noise(at).stats("mvs")
        lean = np.nan_to_num(skew * np.sqrt(variance), posinf=0, neginf=0)
    share = weights / (1 + variance)

    def excess(y: Array) -> Array:
        return np.asarray(share * ((y - mean) * (y - mean - lean) - variance))

    found, expected = excess(regression.y), share @ variance
    total = found.sum()
    if not expected > 0:
        return None
    ratio = 1 + total / expected
    if ratio < _MOST_RATIO:  # a flexible fit leaves small residuals by itself
        spare = max(1 - count_parameters() / weights.sum(), 0)
        if ratio >= _MOST_RATIO * spare**2:
            return None
    elif not (remedy and ratio > _LEAST_RATIO):
        return None
    if total < _PLAIN * np.sqrt(found @ found):  # so a shortfall is always simulated
        rng = stream_for("dispersion")
        for _ in range(np.clip(_MOST_VALUES // len(found), 50, 1000)):
            if np.sign(total) * (excess(family.simulate(rng, at, found.shape)).sum() - total) >= 0:
                return None
    if total < 0:
        due = weights @ regression.family.noise(at).cdf(0)
        lacking = weights @ (regression.y == 0) < due - 3 * np.sqrt(due) and "zero" not in at
        lacking &= isinstance(family.support, Counts)
        return (
            f"The counts are underdispersed: their variance is {max(ratio, 0):.2g} times the least "
            f"that the {regression.family.name} family allows, so the bands and the range of a new "
            'count are too wide. For successes out of a known number, use family="logit" with '
            'trials; otherwise try family="gaussian", or for a few values "ordinal".'
            + " Here there are too few zeros, so first give hurdle=True."
            * bool(lacking)
        )
    return (
        f"The counts are overdispersed: their variance is {ratio:.3g} times what "
        f"the {family.name} family allows, so the bands are too narrow. {remedy} "
        "Or the formula may lack a term."
    )
