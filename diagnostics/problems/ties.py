"""Whether a fitted quantile lies in a mass of equal responses."""

import numpy as np

from cosreg.diagnostics.problems.flexibility import eta_moments
from cosreg.models.families.quantile import Quantile
from cosreg.samplers.posterior import Posterior

_MOST_VALUES = 10  # the commonest are examined
_LEAST_TIES, _LEAST_SHARE = 15, 0.01
_CROWDED = 0.15  # of the rows where the fit is at the value
_LEAST_REACH = 0.05  # of all rows


def tie_problem(posterior: Posterior) -> str | None:
    regression, weights = posterior.regression, posterior.regression.weights
    if not isinstance(family := regression.family, Quantile):
        return None
    values, place = np.unique(regression.y, return_inverse=True)
    mass, count, level = np.bincount(place, weights), weights.sum(), family.quantile
    common = np.argsort(-mass, kind="stable")[:_MOST_VALUES]
    common = common[mass[common] >= max(_LEAST_TIES, _LEAST_SHARE * count)]
    if not len(common):
        return None
    mean, sd = eta_moments(posterior)
    for index in common:
        near = weights * (np.abs(mean - values[index]) <= 3 * sd)
        tied, reach = near @ (place == index), near.sum()
        # Fewer ties than this are lost in the chance error of the count below the quantile.
        chance = 6 * np.sqrt(reach * level * (1 - level))
        crowd = min(_CROWDED, level, 1 - level) * reach
        if reach > _LEAST_REACH * count and tied > max(crowd, chance, _LEAST_TIES):
            return (
                f"The {level:g} quantile lies among ties: in {reach / count:.0%} of the rows it is "
                f"near {values[index]:g}, which {mass[index] / count:.0%} of the responses equal. "
                "The bands assume a continuous response, and are unreliable there."
            )
    return None
