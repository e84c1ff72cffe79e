"""The pilot of the calibrated scale: y = location(x) + spread(x) e, fitted by variational Bayes.

The fits use the model's own terms under the default priors. They involve no random numbers, so
the scale is a function of the data alone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.data.covariates import Covariates
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.families.student import Student
from cosreg.models.likelihood.family import Family
from cosreg.models.priors.given import Priors, beta_prior
from cosreg.models.regression import Regression
from cosreg.samplers.planning.plan import PILOT, Plan, plan
from cosreg.samplers.sandwich.held import Held
from cosreg.samplers.sandwich.smoothness import hold_smooths
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.problem import Cells
from cosreg.samplers.variational.ascent import ascend
from cosreg.samplers.variational.subsample import subsamples

_WIDEST = 5.0  # typical residuals; a larger one counts as this many towards the spread
_CROWDED = 0.1  # parameters for each row; with more, blocks overstate the leverages
_PINNED = 0.9  # leverage
_AMPLE = 300  # cells for each parameter, which give the spread to about 3%


@dataclass(frozen=True)
class Curve:
    """A pilot's fit, as a function of any rows."""

    regression: Regression
    coefficients: Array
    offset: float

    def at(self, covariates: Covariates) -> Array:
        ones = np.ones(len(covariates))
        rows: dict[str, Any] = {"y": ones, "weights": ones, "row_scale": ones}
        layout = lay_out(replace(self.regression, covariates=covariates, **rows))
        fitted = layout.fitted(self.coefficients, covariates.cell_of_row)[0]
        return np.asarray(
            fitted + covariates.linear @ self.regression.beta_prior.shift + self.offset
        )


@dataclass(frozen=True)
class Noise:
    spread: Array
    standard: Array
    """The residuals over the spread."""
    parameters: float
    """The location's effective number of parameters."""
    weights: Array
    """The rows' weights, but 0 where the fit leaves no residual."""
    doubt: float
    """From 0, with rows to spare, to 1, where the residuals are too few to show the noise."""
    location: Array
    curve: Curve | None = None
    """The log of the spread, up to a constant and what few rows add to it; None if it is flat."""


def fit_noise(regression: Regression) -> Noise:
    y, weights = regression.y, regression.weights
    with one_blas_thread():
        pilots = Pilots(replace(regression, weights=weights / _design_effect(regression)))
        location, _, leverage = pilots.fit(Student(), y)
        residual = (y - location) / np.sqrt(1 - np.minimum(leverage, 0.7))
        # A row that the fit must pass through, as a level's only row, says nothing of the noise.
        free = leverage < _PINNED
        counted = weights * free if free.any() else weights
        whole = robust.spread(y, weights)
        typical = max(robust.median(np.abs(residual), counted), 1e-4 * whole)
        # With hardly more rows than parameters, the noise may be as wide as y itself.
        doubt = float(np.interp(weights @ (1 - leverage), [1, 3], [1, 0]))
        typical = max(typical, typical ** (1 - doubt) * whole**doubt)
        size = np.where(free, np.abs(residual) / typical, 1)
        # Logs find the spread over many orders of size; a scoring step on |r| is more precise.
        log_spread = pilots.fit(Student(), np.log(size + 0.05))[0]
        relative = size / np.exp(log_spread) + 1e-3
        relative = np.minimum(relative, _WIDEST * robust.median(relative, weights))
        working = log_spread + relative / np.average(relative, weights=weights)
        log_spread, variance, _ = pilots.fit(Gaussian(), working)
        # Too small a spread harms a band more than too large a one, so doubt counts upwards.
        log_spread += variance
        # Two or three residuals can all be small by chance, so theirs leans to the typical spread.
        lean = np.maximum(np.interp(leverage, [0.2, 0.45], [0, 1]), doubt)
        usual = robust.median(log_spread, counted)
        usual += doubt * max(1 - usual, 0)  # the scoring step puts a typical residual's at 1
        shortfall = np.maximum(usual - log_spread, 0)
        spread = typical * np.exp(log_spread + lean * shortfall)
    parameters = float(weights @ leverage)
    return Noise(spread, residual / spread, parameters, counted, doubt, location, pilots.last)


def _design_effect(regression: Regression) -> float:
    """For how many rows one must count, lest a pilot's smooth take dependent noise for signal."""
    if not regression.dependence:
        return 1.0
    terms = hold_smooths(Pilots(regression).regression_of(Student(), regression.y)[0]).terms
    return max((term.design_effect for term in terms if isinstance(term, Held)), default=1.0)


class Pilots:
    """Fits of the model's terms to other responses, which share one set of cells."""

    def __init__(self, regression: Regression) -> None:
        self.regression, labels = regression, list(regression.labels)
        linear, weights = regression.covariates.linear, regression.weights
        self.prior = beta_prior(linear, labels, weights, Priors(), centre=1, sd=10, scaled=False)
        """For a response with the centre 1 and the spread 1."""
        self.route: Plan | None = None
        self.kept: Flags | None = None
        """The cells that are fitted, if they are not all."""
        self.cells: Cells | None = None
        self.size = 1.0
        """What multiplies the prior's root in `cells`."""
        self.last: Curve | None = None

    def regression_of(self, family: Family, y: Array) -> tuple[Regression, float, float]:
        """With what is taken from y, and what multiplies the prior's root."""
        regression, intercept = self.regression, self.prior.shift.any()
        centre, unit = robust.median(y, regression.weights), robust.spread(y, regression.weights)
        size = unit if intercept else max(unit, abs(centre))
        prior = replace(self.prior, shift=centre * self.prior.shift, root=size * self.prior.root)
        # Without an intercept the location must do as the model does, but the spread needs one.
        offset = 0.0 if y is regression.y or prior.shift.any() else centre
        assert family.scale.prior
        shape, rate = family.scale.prior
        pilot = replace(
            regression.with_terms(lambda term: term.for_pilot(unit)),
            family=family,
            y=y - offset,
            beta_prior=prior,
            scale_prior=(shape, rate * unit**2),
        )
        return pilot, offset, size

    def fit(self, family: Family, y: Array) -> tuple[Array, Array, Array]:
        """The fitted values, their variances, and the leverage of a unit of weight."""
        regression, weights = self.regression, self.regression.weights
        if y is not regression.y and robust.spread(y, weights) < 1e-9:
            self.last = None
            return np.full_like(y, robust.median(y, weights)), np.zeros_like(y), np.zeros_like(y)
        pilot, offset, size = self.regression_of(family, y)
        if self.cells:
            self.cells.columns[:, : len(regression.labels)] *= size / self.size
        layout = lay_out(pilot, cells=self.cells)
        self.cells, self.size = layout.cells, size
        if not self.route:
            self.route, self.kept = plan(pilot, PILOT), next(subsamples(layout, _AMPLE), None)
        part = layout if self.kept is None else layout.keep_cells(self.kept)
        ascent = ascend(part, self.route, 0.3)
        q = ascent.q if ascent.refined else ascent.run(0.1).q
        if np.sum(1 - q.gaussian.white_variance) > _CROWDED * len(y):
            ascent.join()
        self.last = Curve(pilot.take([0]), q.mean, offset)
        fitted = layout.fitted(q.mean, regression.covariates.cell_of_row)[0]
        variance, leverage = np.zeros((2, len(y)))
        precision = q.factor * q.expectation.precision[0, 0] / part.rows.weight
        variance[part.origin], leverage[part.origin] = q.variance[0], q.variance[0] * precision
        shift = regression.covariates.linear @ pilot.beta_prior.shift
        return fitted + shift + offset, variance, leverage
