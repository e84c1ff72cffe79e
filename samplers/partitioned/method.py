"""Newton's method on a Dask table, and draws from its last quadratic.

The sample's fit says where to fit the first surrogate. A short chain on that says where to fit the
next, until the draws stay where it was fitted. Each pass also takes the true loss at some draws,
which shows how good the surrogate is there, and whether the last step went too far.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.blas import one_blas_thread
from cosreg.models.basics.errors import InputError
from cosreg.models.families.quantile import Quantile, check_loss
from cosreg.models.likelihood.supports import Real
from cosreg.models.regression import Regression
from cosreg.samplers.calibration.estimand import judge_scales
from cosreg.samplers.calibration.scale import plain_factor, tempered
from cosreg.samplers.gaussian.newton import newton
from cosreg.samplers.gaussian.quadratic import Neighbourhood, fit_rows
from cosreg.samplers.gaussian.surrogate import Surrogate, surrogate_of
from cosreg.samplers.mcmc.driver import Driver
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.starts import jittered
from cosreg.samplers.mcmc.weighed import chain_on
from cosreg.samplers.partitioned.passes import Pass, Point, Scaling, Spread, Summed, add
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.runtime.sample import Run, Sample
from cosreg.samplers.sandwich.draws import with_sandwich
from cosreg.samplers.specification import Specification
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.selection import as_beta, as_terms
from cosreg.samplers.target.sums import sum_squares
from cosreg.samplers.variational.rough import rough

METHOD = "quadratic"
_MOST_PASSES = 11  # after the survey
_PROBES = 16  # draws at which the true loss is taken
_SHORT = 100, 320  # tuning and kept draws of the chain between passes
_SETTLED, _WORST_ROW = 0.35, 1.5  # the last step in posterior sds: typically, and in any row
_FAST = 10  # times shorter than the step before
_WINDOW = 0.4  # of the mean pinball loss
_LONGEST_STEP = 2.0  # on a link's scale
_WIDE = 0.8  # an sd on a link's scale, over which no quadratic holds
_TIED = 0.01  # the share of the rows that the commonest response has
_POOR = 0.25  # the sd of the surrogate's error, over the root of the number of parameters
_BROKEN = (
    "No quadratic could be fitted to the Dask table. Look for extreme values and for levels with "
    "few rows or events, or fit table.sample(frac=...).compute()."
)


class Level:
    """One regression's climb. Its layout is the sample's."""

    def __init__(self, regression: Regression, scaling: Scaling) -> None:
        self.regression = regression
        self.scaling = scaling
        self.layout = lay_out(as_terms(regression))
        self.draws = rough(self.layout).draws
        self.settled, self.passes, self.error, self.longest = False, 0, 0.0, 1.0
        self.last: Point | None = None
        self.loss = np.inf
        """The last point that was accepted, and the mean of the true loss there."""
        self.summed: Summed | None = None
        """Its sums, until `aim` has used them."""
        self.step = np.zeros(len(regression.predictors) * len(self.layout.rows.y))
        self.surrogate: Surrogate

    def point(self, share: float = 1.0) -> Point:
        """This share of the way from the last one to the draws."""
        layout, coefficients = self.layout, self.draws.coefficients
        centre, scale = coefficients.mean(axis=0), float(np.median(self.draws.scale))
        deviations = coefficients[:: len(coefficients) // _PROBES][:_PROBES] - centre
        if share < 1 and (last := self.last):
            centre = last.centre + share * (centre - last.centre)
            deviations = last.deviations + share * (deviations - last.deviations)
            scale = last.scale * (scale / last.scale) ** share
        regression, window, density = layout.regression, 0.0, 0.0
        if isinstance(family := regression.family, Quantile):
            residuals = layout.rows.y - layout.rows.offset - layout.fitted(centre)[0]
            residuals /= scale * regression.noise_scale[layout.origin]
            losses = check_loss(residuals, family.quantile)
            window = _WINDOW * float(np.mean(losses.clip(max=10 * np.median(losses))))
            density = float(np.mean(np.abs(residuals) < window) / (2 * window))
        fixed = self.regression.take([0]), regression.unit, layout.pattern, self.scaling
        return Point(*fixed, centre, deviations, scale, window, density)

    def judge(self, point: Point, summed: Summed) -> None:
        self.passes, loss = self.passes + 1, float(summed.losses.mean())
        # The prior may cost the likelihood about one for each coefficient.
        most = self.loss + 10 + len(point.centre)
        if np.isfinite(summed.totals.sums.moment).all() and -np.inf < loss < most:
            self.last, self.loss, self.summed = point, loss, summed
        elif not self.last:
            raise InputError(_BROKEN)

    def aim(self) -> Array:
        """The step, in posterior sds, to the draws of a short chain on the newest surrogate."""
        layout, point, summed, self.summed = self.layout, self.last, self.summed, None
        if not (point and summed):
            return self.step
        self.surrogate = surrogate_of(layout, summed.totals, point.centre, point.scale)
        driver = Driver([self.ensemble([np.random.default_rng(self.passes - 1)])])
        driver.tune(_SHORT[0])
        self.draws = driver.ensembles[0].chains[0].advance(_SHORT[1]).states
        if not np.isfinite(self.draws.coefficients).all():
            raise InputError(_BROKEN)

        sums, unit = self.surrogate.sums, layout.factor(point.scale) / 2
        ahead, behind = (
            unit * np.array([sum_squares(sums, point.centre + side * d) for d in point.deviations])
            for side in (1, -1)
        )
        rise = np.mean([ahead, behind]) - unit * sum_squares(sums, point.centre)
        self.error = float((summed.losses - ahead).std() / np.sqrt(max(2 * rise, 1)))

        new = self.point()
        before, after = (
            np.mean([layout.fitted(d) ** 2 for d in p.deviations], axis=0) for p in (point, new)
        )
        change = layout.fitted(new.centre - point.centre)
        on_links = change[int(isinstance(layout.regression.family.support, Real)) :]
        self.longest = _LONGEST_STEP / float(np.abs(on_links).max(initial=_LONGEST_STEP))
        old, self.step = self.step, (change / np.sqrt(after + 1e-300)).ravel()
        squares = self.step**2
        if np.mean(old**2) > _FAST**2 * squares.mean():
            squares /= 4  # the steps shrink so fast that the next would be far shorter still
        narrowed = before.mean() > 4 * after.mean()  # so the loss was smoothed too widely
        moved = abs(np.log(new.scale / point.scale)) > 2 * np.log(self.draws.scale).std() + 1e-9
        small = squares.mean() < _SETTLED**2 and squares.max() < _WORST_ROW**2
        self.settled = bool(small and self.longest == 1 and not (narrowed or moved))
        return self.step

    def is_poor(self, expansion: Array) -> bool:
        """Overall, or in some rows that have a parameter to themselves and leave it wide open."""
        layout, point = self.layout, self.point()
        if self.error > _POOR:
            return True
        near = Neighbourhood.of(layout, self.draws)
        covariance, curvature = near.covariance, fit_rows(layout, *near[1:]).curvature
        # Through the curvature, which is blind to a direction such as that common to all classes.
        information = np.einsum("kki->ki", curvature)
        seen = (curvature / (information[:, None] + 1e-300)).transpose(2, 0, 1)
        variance = np.minimum(np.vecdot(seen @ covariance, seen), covariance.diagonal(0, 1, 2)).T
        wide, leverage = variance > _WIDE**2, variance * information
        if isinstance(layout.regression.family.support, Real):  # a kink's unit is the row's scale
            own = point.scale * layout.regression.noise_scale[layout.origin]
            wide[0] = (variance[0] > (_WIDE * own) ** 2) & bool(point.window)
        return bool(wide.sum() > 2 and np.sum(wide * leverage * expansion[layout.origin]) > 0.3)

    def ensemble(self, rngs: Sequence[np.random.Generator]) -> Ensemble:
        starts = ((rng, jittered(rng, self.layout, self.draws)) for rng in rngs)
        chains = [chain_on(self.surrogate, self.layout, *start) for start in starts]
        return Ensemble(chains, Plan(METHOD, sweep="surrogate"))


def _climb(levels: list[Level], sum_at: Callable[[list[Point]], list[Summed]]) -> None:
    """Side by side, so that they share their passes over the table."""

    def attempt(shares: Array) -> Flags:
        waiting = np.array([not (level.settled or level.summed) for level in levels])
        if waiting.any() and max(level.passes for level in levels) < _MOST_PASSES:
            going = [levels[k] for k in np.flatnonzero(waiting)]
            points = [
                own.point(min(s, own.longest))
                for own, s in zip(going, shares[waiting], strict=True)
            ]
            for level, point, summed in zip(going, points, sum_at(points), strict=True):
                level.judge(point, summed)
        return np.array([level.settled or bool(level.summed) for level in levels])

    def aim() -> Array | None:
        steps = np.array([level.aim() for level in levels])
        return None if all(level.settled for level in levels) else steps

    attempt(np.ones(len(levels)))
    newton(aim, attempt, _MOST_PASSES)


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
    with progress_bar(run.progressbar, "Fitting the sample") as bar, one_blas_thread():
        spread = _spread(first) if first.scale == "calibrated" else None
        regressions, scalings = zip(
            *(_scaled(each, spread) for each in specifications), strict=True
        )
        levels, table, numbers = list(map(Level, regressions, scalings)), first.table, count(2)
        common = first.whole.reader, first.design, _codes(first), first.censoring_sign, spread

        def sum_at(points: list[Point]) -> list[Summed]:
            bar.say(f"Pass {next(numbers)} over the table")
            found = table.reduce(Pass(*common, points), add)
            if not found or found[0].totals.rows != first.table_rows:
                raise InputError("The Dask table's rows have changed since the Model was made.")
            return found

        _climb(levels, sum_at)
        bar.say("Drawing")
        samples = [_sample(level, run, first.whole.expansion) for level in levels]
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
    power, needs_sandwich, _ = judge_scales(regression)
    if not needs_sandwich:
        return regression, Scaling(factor)
    regression, restoring = tempered(regression, power)
    return regression, Scaling(factor, power, restoring)


def _codes(specification: Specification) -> tuple[Array, Array] | None:
    design, y = specification.design, specification.assembled.y
    values = design.evaluate(design.formula.response, specification.frame)
    distinct, first = np.unique(values, return_index=True)
    return None if np.array_equal(values, y) else (distinct, y[first])


def _sample(level: Level, run: Run, expansion: Array) -> Sample:
    driver = Driver([level.ensemble(run.for_level_of(level.layout.regression).generators())])
    driver.tune(run.tune)
    (sample,) = driver.sample(run.draws)
    problems = [] if level.settled else [f"it had not settled after {level.passes + 1} passes"]
    regression = level.regression
    tied = np.unique(regression.y, return_counts=True)[1].max() > _TIED * len(regression.y)
    if problems and tied and isinstance(regression.family, Quantile):
        problems[0] += " (the response has many ties; if it is rounded, add noise of that width)"
    if level.settled and level.is_poor(expansion):
        problems.append(
            "the quadratic is far from the true loss, as where a level has few rows or events"
        )
    notes = {"passes": level.passes + 1, "error": level.error, "problems": problems}
    notes["moves"] = [
        f"the Gibbs sweep on a quadratic, fitted to every row in {notes['passes']} passes"
    ]
    return replace(sample, notes=sample.notes | notes).require_finite()
