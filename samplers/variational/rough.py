"""What is kept of a rough fit: enough to judge a calibration by, and to start chains from."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.models.regression import Regression
from cosreg.samplers.planning.plan import PILOT, Plan
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import State
from cosreg.samplers.variational.approximation import Approximation
from cosreg.samplers.variational.ascent import FIRST_GAMMA, Ascent, ascend, draw, rough_fit
from cosreg.samplers.variational.hyper import TermFactor

ROUGH_DRAWS = 200


class Rough(NamedTuple):
    draws: State
    """The same in every call, and with exactly the fit's mean."""
    covariance: Array
    """Of each row's predictors."""
    settled: bool
    terms: list[TermFactor]

    @classmethod
    def of(cls, q: Approximation) -> "Rough":
        draws = draw(q, np.random.default_rng(0), (ROUGH_DRAWS,))
        draws.coefficients[:] += q.mean - draws.coefficients.mean(axis=0)
        return cls(draws, q.covariance, q.settled, q.terms)


_KEPT: WeakKeyDictionary[Regression, Rough] = WeakKeyDictionary()


def rough(layout: Layout, wanted: Plan = PILOT, keep: bool = False) -> Rough:
    """One that is kept serves the next call for this very regression."""
    found = _KEPT.pop(layout.regression, None) or Rough.of(rough_fit(layout, wanted))
    if keep:
        _KEPT[layout.regression] = found
    return found


def resumed(layout: Layout, route: Plan) -> Ascent:
    """An ascent from the rough fit, where a calibration has just made that."""
    regression, ascent = layout.regression, ascend(layout, route, FIRST_GAMMA)
    judged = not (regression.family.believed or regression.scale_prior or regression.dependence)
    if not judged or regression.calibrated_scale is not None or ascent.refined:
        return ascent
    if (start := rough(layout)).settled:
        q, ascent.refined = ascent.q, True
        q.terms, q.mean = start.terms, start.draws.coefficients.mean(axis=0)
        q.eta, q.covariance = layout.fitted(q.mean), start.covariance
        q.expectation = q.expect(q.eta)
    return ascent
