"""Whether a response has more zeros than its family can explain."""

import numpy as np

from cosreg.diagnostics.observed.observations import at_mean
from cosreg.models.basics.streams import stream_for
from cosreg.models.regression import Regression
from cosreg.samplers.posterior import Posterior

_SURE = 3.0  # standard errors
_VALUES = 200_000  # that are simulated
_STEP = 1e-4


def excess_of_zeros(posterior: Posterior, regression: Regression) -> str | None:
    """The number of zeros against its expectation.

    A fitted mean and dispersion take up some of any excess, and as much of its variance. So the
    variance is what a regression on their scores leaves, in simulated responses.
    """
    family, y, weights = regression.family, regression.y, regression.weights
    if not (family.support.discrete and (y == 0).any()) or regression.marks or posterior.is_binary:
        return None
    if "zero" in (at := at_mean(posterior, regression)):
        return None
    chance = family.noise(at).cdf(0)
    drawn = family.simulate(stream_for("zeros"), at, (1 + _VALUES // len(y), len(y)))
    left = (weights * ((drawn == 0) - chance)).ravel()
    if regression is posterior.regression:  # and not held-out rows
        moved = (at | {name: at[name] + _STEP} for name in at if name != "row_scale")
        base, *others = (family.log_density(drawn, each) for each in (at, *moved))
        scores = (weights * (np.array(others) - base)).reshape(len(others), -1)
        left = left - np.linalg.lstsq(scores.T, left)[0] @ scores
    found, expected = weights @ (y == 0), weights @ chance
    if found - expected <= max(_SURE * np.sqrt(left @ left / len(drawn)), 2, 0.02 * expected):
        return None
    return (
        f"There are too many zeros: {found:,.0f}, where the {family.name} family expects "
        f'{expected:,.0f}. Give zero="1", or zero= with the terms on which an extra zero depends.'
        + f" If the other counts vary too much as well: {family.if_overdispersed}"
        * bool(family.if_overdispersed)
    )
