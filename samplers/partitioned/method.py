"""Newton's method on a Dask table, and draws from its last quadratic.

The sample's fit says where to fit the first stand-in. A short chain on that says where to fit the
next, until the draws stay where it was fitted. Each pass also takes the true loss at some draws,
which shows how good the stand-in is there, and whether the last step went too far.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from cosreg.models.arrays import Array
from cosreg.models.errors import InputError
from cosreg.models.families.quantile import Quantile, check_loss
from cosreg.models.likelihood.supports import Real
from cosreg.models.regression import Regression
from cosreg.samplers.calibration.estimand import judge_scales
from cosreg.samplers.calibration.scale import plain_factor, tempered
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.kernels.variance import sum_squares
from cosreg.samplers.mcmc.driver import Driver
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.starts import jittered
from cosreg.samplers.mcmc.weighed import stand_in_chain
from cosreg.samplers.partitioned.passes import Pass, Point, Scaling, Spread, Summed, add
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.sandwich.draws import with_sandwich
from cosreg.samplers.specification import Specification
from cosreg.samplers.target.layout import Layout, lay_out
from cosreg.samplers.target.quadratic import cell_predictors, fit_rows, row_covariance
from cosreg.samplers.target.selection import as_beta, as_terms
from cosreg.samplers.target.stand_in import StandIn, stand_in_of
from cosreg.samplers.variational.ascent import draw, rough_fit

METHOD = "quadratic"
_MOST_PASSES = 11  # after the survey
_PROBES = 16  # draws at which the true loss is taken
_SHORT = 100, 320  # tuning and kept draws of the chain between passes
_SETTLED, _WORST_ROW = 0.35, 1.5  # the last step in posterior sds: typically, and in any row
_FAST = 10  # times shorter than the step before
_WINDOW = 0.4  # of the mean pinball loss
_LONGEST_STEP = 2.0  # on a link's scale
_BACK = 0.3  # of a step that raised the loss
_WIDE = 0.8  # an sd on a link's scale, over which no quadratic holds
_TIED = 0.01  # the share of the rows that the commonest response has
_POOR = 0.25  # the sd of the stand-in's error, over the root of the number of parameters
_BROKEN = (
    "No quadratic could be fitted to the Dask table. Look for extreme values and for levels with "
    "few rows or events, or fit table.sample(frac=...).compute()."
)


@dataclass
class Newton:
    """For one level."""

    regression: Regression
    layout: Layout
    """The sample's."""
    scaling: Scaling
    draws: State
    stand_in: StandIn | None = None
    settled: bool = False
    passes: int = 0
    error: float = 0.0
    last: Point | None = None
    """Where the stand-in was fitted."""
    loss: float = np.inf
    """The mean of the true loss there."""
    step: float = 1.0
    """How far the next point lies on the way from there to the draws."""
    change: Array | None = None
    """Of the rows' predictors, over that whole way."""

    def point(self, step: float = 1.0) -> Point:
        layout, coefficients = self.layout, self.draws.coefficients
        centre, scale = coefficients.mean(axis=0), float(np.median(self.draws.scale))
        deviations = coefficients[:: len(coefficients) // _PROBES] - centre
        if step < 1 and (last := self.last):
            centre = last.centre + step * (centre - last.centre)
            deviations = last.deviations + step * (deviations - last.deviations)
            scale = last.scale * (scale / last.scale) ** step
        regression, window, density = layout.regression, 0.0, 0.0
        if isinstance(family := regression.family, Quantile):
            residuals = layout.rows.y - layout.rows.offset - self._eta(centre)[0]
            residuals /= scale * regression.noise_scale[layout.origin]
            losses = check_loss(residuals, family.quantile)
            window = _WINDOW * float(np.mean(losses.clip(max=10 * np.median(losses))))
            density = float(np.mean(np.abs(residuals) < window) / (2 * window))
        one, unit = self.regression.take([0]), regression.unit
        return Point(one, unit, self.scaling, centre, deviations, scale, window, density)

    def adopt(self, point: Point, summed: Summed) -> None:
        layout, rng = self.layout, np.random.default_rng(self.passes)
        self.passes += 1
        loss = float(summed.losses.mean())
        finite = np.isfinite(loss) and np.isfinite(summed.totals.sums.moment).all()
        # The prior may cost the likelihood about one for each coefficient.
        if not (finite and loss < self.loss + 10 + len(point.centre)):
            if not self.last:
                raise InputError(_BROKEN)
            self.step *= _BACK
            return
        self.last, self.loss = point, loss
        self.stand_in = stand_in_of(layout, summed.totals, point.centre, point.scale)
        driver = Driver([self.ensemble([rng])])
        driver.tune(_SHORT[0])
        self.draws = driver.ensembles[0].chains[0].advance(_SHORT[1]).states
        if not np.isfinite(self.draws.coefficients).all():
            raise InputError(_BROKEN)

        unit = 2 * point.scale**layout.scaled
        quadratic = [sum_squares(self.stand_in.sums, point.centre + d) for d in point.deviations]
        mirrored = [sum_squares(self.stand_in.sums, point.centre - d) for d in point.deviations]
        rise = np.mean(quadratic + mirrored) - sum_squares(self.stand_in.sums, point.centre)
        errors = summed.losses - np.array(quadratic) / unit
        self.error = float(errors.std() / np.sqrt(max(2 * rise / unit, 1)))

        new = self.point()
        before, after = (
            np.mean([self._eta(d) ** 2 for d in p.deviations], axis=0) for p in (point, new)
        )
        change = self._eta(new.centre - point.centre)
        on_links = change[int(isinstance(layout.regression.family.support, Real)) :]
        longest = _LONGEST_STEP / float(np.abs(on_links).max(initial=_LONGEST_STEP))
        self.step = min(longest, self._damped(change, 1 / (after + 1e-300)))
        steps = change**2 / (after + 1e-300)
        if self.change is not None and np.mean(self.change**2) > _FAST**2 * np.mean(change**2):
            steps /= 4  # the steps shrink so fast that the next would be far shorter still
        self.change = change
        narrowed = before.mean() > 4 * after.mean()  # so the loss was smoothed too widely
        moved = abs(np.log(new.scale / point.scale)) > 2 * np.log(self.draws.scale).std() + 1e-9
        small = steps.mean() < _SETTLED**2 and steps.max() < _WORST_ROW**2
        self.settled = bool(small and longest == 1 and not (narrowed or moved))

    def _damped(self, change: Array, precision: Array) -> float:
        """The secant's step if the fit swings, as it does among ties and in small groups."""
        if self.change is None:
            return 1.0
        left = np.sum(precision * change * self.change) / np.sum(precision * self.change**2)
        return self.step / float(1 - left) if left < 1 - self.step else 1.0

    def is_poor(self, expansion: Array) -> bool:
        """Overall, or in some rows that have a parameter to themselves and leave it wide open."""
        layout, point = self.layout, self.point()
        if self.error > _POOR:
            return True
        covariance = row_covariance(layout, (self.draws.coefficients[::4] - point.centre))
        covariance /= len(self.draws.coefficients[::4])
        curvature = fit_rows(layout, self._eta(point.centre), covariance, point.scale).curvature
        variance = np.einsum("ikk->ki", covariance)
        wide, leverage = variance > _WIDE**2, variance * np.einsum("kki->ki", curvature)
        if isinstance(layout.regression.family.support, Real):  # a kink's unit is the row's scale
            own = point.scale * layout.regression.noise_scale[layout.origin]
            wide[0] = (variance[0] > (_WIDE * own) ** 2) & bool(point.window)
        return bool(wide.sum() > 2 and np.sum(wide * leverage * expansion[layout.origin]) > 0.3)

    def ensemble(self, rngs: Sequence[np.random.Generator]) -> Ensemble:
        layout, stand_in = self.layout, self.stand_in
        assert stand_in
        starts = ((rng, jittered(rng, layout, self.draws)) for rng in rngs)
        return Ensemble([stand_in_chain(layout, stand_in, *start) for start in starts])

    def _eta(self, coefficients: Array) -> Array:
        return cell_predictors(self.layout, coefficients)[:, self.layout.rows.cell]


def sample_partitioned(
    specifications: Sequence[Specification], method: str, run: Run, executor: object
) -> list[tuple[Specification, Sample]]:
    """For levels of one model. In the results, each row's weight is that which it stands for."""
    first, began = specifications[0], time.process_time()
    if not (first.whole and first.table):
        raise InputError(
            "This model keeps only a sample of its Dask table. Make a new Model of it."
        )
    if method not in ("auto", METHOD) or run.target_accept is not None:
        raise InputError(
            f'method="{method}" and its options need the rows in one place. Leave method out, or '
            "fit table.sample(frac=...).compute()."
        )
    if executor is not None:
        raise InputError("A Dask table is fitted by the current client, so leave executor out.")
    with progress_bar(run.progressbar, "Fitting the sample") as bar, threadpool_limits(1, "blas"):
        spread = _spread(first) if first.scale == "calibrated" else None
        regressions, scalings = zip(
            *(_scaled(each, spread) for each in specifications), strict=True
        )
        newtons = list(map(_start, regressions, scalings))
        common = first.whole.reader, first.design, _codes(first), first.censoring_sign, spread
        for number in range(_MOST_PASSES):
            if not (going := [newton for newton in newtons if not newton.settled]):
                break
            bar.say(f"Pass {number + 2} over the table")
            points = [newton.point(newton.step) for newton in going]
            found = first.table.reduce(Pass(*common, points), add)
            if not found or found[0].totals.rows != first.table_rows:
                raise InputError("The Dask table's rows have changed since the Model was made.")
            for newton, point, summed in zip(going, points, found, strict=True):
                newton.adopt(point, summed)
        bar.say("Drawing")
        samples = [_sample(newton, run, first.whole.expansion) for newton in newtons]
    seconds, results = (time.process_time() - began) / len(samples), []
    for each, regression, sample in zip(specifications, regressions, samples, strict=True):
        expanded = replace(regression, weights=regression.weights * first.whole.expansion)
        sample = with_sandwich(as_terms(expanded), replace(sample, seconds=seconds), run)
        sample = as_beta(regression, sample)
        results.append((replace(each, assembled=expanded, learnt={}), sample))
    return results


def _spread(specification: Specification) -> Spread:
    noise = specification.noise
    logs = noise.curve.at(specification.assembled.covariates) if noise.curve else 0.0
    shift = float(np.median(np.log(noise.spread) - logs))
    return Spread(noise.curve, shift, (noise.spread.min(), noise.spread.max()))


def _scaled(specification: Specification, spread: Spread | None) -> tuple[Regression, Scaling]:
    """The sample's regression with its scale set, and how to set that of other rows."""
    if spread is None:
        given = specification.scale
        return specification.regression, Scaling(1.0 if isinstance(given, str) else given)
    regression = specification.assembled
    factor = plain_factor(specification.noise, regression.family.constant)
    row_scale = factor * spread.at(regression.covariates)
    regression = replace(regression, scale_prior=None, row_scale=row_scale)
    power, needs_sandwich = judge_scales(regression)
    if not needs_sandwich:
        return regression, Scaling(factor)
    regression, restoring = tempered(regression, power)
    return regression, Scaling(factor, power, restoring)


def _start(regression: Regression, scaling: Scaling) -> Newton:
    layout = lay_out(as_terms(regression))
    draws = draw(rough_fit(layout), np.random.default_rng(0), (_SHORT[1],), corrected=True)
    return Newton(regression, layout, scaling, draws)


def _codes(specification: Specification) -> tuple[Array, Array] | None:
    design, y = specification.design, specification.assembled.y
    values = design.evaluate(design.formula.response, specification.frame)
    distinct, first = np.unique(values, return_index=True)
    return None if np.array_equal(values, y) else (distinct, y[first])


def _sample(newton: Newton, run: Run, expansion: Array) -> Sample:
    driver = Driver([newton.ensemble(run.for_level_of(newton.layout.regression).generators())])
    driver.tune(run.tune)
    (sample,) = driver.sample(run.draws)
    problems = [] if newton.settled else [f"it had not settled after {newton.passes + 1} passes"]
    regression = newton.regression
    tied = np.unique(regression.y, return_counts=True)[1].max() > _TIED * len(regression.y)
    if problems and tied and isinstance(regression.family, Quantile):
        problems[0] += " (the response has many ties; if it is rounded, add noise of that width)"
    if newton.settled and newton.is_poor(expansion):
        problems.append(
            "the quadratic is far from the true loss, as where a level has few rows or events"
        )
    notes = {"passes": newton.passes + 1, "error": newton.error, "problems": problems}
    notes["moves"] = [
        f"the Gibbs sweep on a quadratic, fitted to every row in {notes['passes']} passes"
    ]
    return replace(sample, notes=sample.notes | notes).require_finite()
