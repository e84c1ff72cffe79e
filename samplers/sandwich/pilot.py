"""A rough variational fit of a regression, as draws that are the same in every call."""

from dataclasses import replace

import numpy as np

from cosreg.models.basics.arrays import Draws
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.ascent import draw, rough_fit

_DRAWS = 128


def with_free_terms(regression: Regression) -> Regression:
    """As variational Bayes can fit them: with no shapes, and no correlations between effects."""

    def free(term: Term) -> Term:
        if isinstance(term, Group):
            return replace(term, previous=None)
        if term.conjugate:
            return term
        pilot = term.for_pilot(regression.unit)
        rate = pilot.tau2[1] * regression.unit ** (2 * pilot.scaled)
        return replace(pilot, tau2=(pilot.tau2[0], rate), scaled=False)

    return regression.with_terms(free)


def pilot_fit(regression: Regression) -> Draws:
    return pilot_draws(rough_fit(lay_out(regression)))


def pilot_draws(q: Approximation) -> Draws:
    state = draw(q, np.random.default_rng(0), (_DRAWS,))
    state.coefficients[:] += q.mean - state.coefficients.mean(axis=0)
    return q.layout.name(state)
