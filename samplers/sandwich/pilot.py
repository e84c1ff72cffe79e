"""A rough variational fit of a regression, as draws that are the same in every call."""

from dataclasses import replace

from cosreg.models.basics.arrays import Draws
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.group import Group
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.variational.rough import rough


def with_free_terms(regression: Regression) -> Regression:
    """As variational Bayes can fit them: with no shapes, and no correlations between effects."""

    def free(term: Term) -> Term:
        if isinstance(term, Group) and term.previous:
            return replace(term, previous=None)
        if term.conjugate:
            return term
        pilot = term.for_pilot(regression.unit)
        rate = pilot.tau2[1] * regression.unit ** (2 * pilot.scaled)
        return replace(pilot, tau2=(pilot.tau2[0], rate), scaled=False)

    return regression.with_terms(free)


def pilot_fit(regression: Regression) -> Draws:
    layout = lay_out(regression)
    return layout.name(rough(layout, keep=True).draws)
