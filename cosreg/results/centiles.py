"""Quantiles of the response and scores of new cases, from a family that describes the noise.

Both survive a monotone transform, so for a response such as log(y) they are those of y. The
model knows an ordinal response by its ranks, which are turned back into its levels.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, check_probability, listing, warn
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import describe_unusable, select, unusable
from cosreg.models.data.encoding import undefined
from cosreg.models.likelihood.family import Parameters
from cosreg.models.likelihood.supports import Classes, Ranks, Times
from cosreg.models.new_rows import NewRows, read_responses
from cosreg.models.response import is_transformed, response_transform
from cosreg.results.predictions import reached, summarise_rows
from cosreg.samplers.posterior import Posterior

_ENDLESS = 1e6  # times the responses' range
_ROUNDED = 1e-6  # below it, one less the other tail is too rough
_SMALLEST = 1e-280  # of the tail areas that keep all their digits


class OwnUnits:
    """Between the model's scale and the values in the response's column."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, regression = posterior, posterior.regression
        design, frame = posterior.design, posterior.specification.frame
        formula, transformed = design.formula, is_transformed(design, regression.family)
        self.transform = response_transform(design, frame) if transformed else None
        self.name = formula.names_in(formula.response)[0] if self.transform else regression.response
        self.levels = ordinal_levels(posterior)
        self.reversed = bool(self.transform and not self.transform.increasing)

    @property
    def ranked_name(self) -> str:
        """That of what `in_own_units` gives."""
        return (
            "the rank of " * (self.levels is not None and not are_numbers(self.levels)) + self.name
        )

    def in_own_units(self, values: Array) -> Array:
        """Levels that are not numbers stay as ranks, which can be averaged and drawn."""
        if self.levels is not None and are_numbers(self.levels):
            return np.asarray(as_levels(values, self.levels))
        if not self.transform:
            return values
        found, seen = self.transform.inverse(values), self.transform.values
        found = np.where(np.isinf(values), values, found)
        if (np.abs(found[np.isfinite(found)] - seen[0]) > _ENDLESS * np.ptp(seen)).any():
            warn(
                f"The fit of {self.posterior.regression.response} reaches values that no "
                f"{self.name} gives, or only a huge one, so answers that rest on them mean "
                "nothing. For an amount, fit its log."
            )
        return found

    def limits(self, above: Any) -> tuple[list[Any], Array]:
        """The values, and on the model's scale the limits. If `reversed`, y exceeds up to one."""
        values = list(np.ravel(np.array(above, dtype=object)))
        if not values:
            raise InputError("above needs at least one value.")
        limits = np.array(list(map(self._on_model_scale, values)))
        support = self.posterior.regression.family.support
        if isinstance(support, Times) and limits.max() > support.follow_up:
            warn(
                f"The follow-up ends at {support.follow_up:g}. Beyond it the late hazard is "
                "continued, which the data cannot vouch for. Ask for earlier times."
            )
        return values, support.before(limits) if self.reversed else limits

    def _on_model_scale(self, value: Any) -> float:
        posterior = self.posterior
        levels = [] if self.levels is None else list(self.levels)
        if value in levels:
            return levels.index(value) + 1.0
        if (
            levels
            and posterior.design.column_of(posterior.design.formula.response).kind == "factor"
        ):
            raise InputError(f"above must be one of the levels {listing(levels)}; got {value!r}.")
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float | np.number)
            or value != value
        ):
            raise InputError(f"above must be a number, or several; got {value!r}.")
        if levels:
            return float(np.searchsorted(levels, value))
        if not self.transform:
            return float(value)
        limit, values = self.transform(np.float64(value)), self.transform.values
        if np.isnan(limit):  # outside the function's domain, and so beyond every response
            return np.inf if (value > values.max()) != self.reversed else -np.inf
        return float(limit)


class Centiles(OwnUnits):
    """Refuses a fit that has none, in the name of `request`."""

    def __init__(self, posterior: Posterior, request: str) -> None:
        family = posterior.regression.family
        if not family.believed:
            raise InputError(
                f"{request} needs the whole distribution, but this fit describes only the "
                f"{family.describe()}. Use fit_quantiles, with levels such as [0.05, 0.25, 0.5, "
                '0.75, 0.95] or more, or fit with family="shash" and spread=.'
            )
        if isinstance(family.support, Classes):
            raise InputError(
                f"{request} needs an order, and classes have none. Without it, predict and the "
                "questions give each class's probability."
            )
        if posterior.is_binary:
            raise InputError(
                f"{request} has no use for a response with two values. Without it, predict and "
                f"plot give the {family.describe()}, which is the whole distribution."
            )
        for name in _stages(posterior):
            warn(
                f"Some values of {name!r} occur only early and others only late, but {request} "
                "holds it fixed from the start, as no row did. For such curves, fit the groups "
                "apart, on rows that are not split."
            )
        super().__init__(posterior)

    def quantile(self, level: float, at: Parameters) -> Array:
        """On the formula's scale."""
        family = self.posterior.regression.family
        return reached(family, family.ppf(1 - level if self.reversed else level, at), silent=True)

    def bands(
        self, rows: NewRows, row_scale: Array, level: float, prob: float, simultaneous: bool
    ) -> pd.DataFrame:
        """The quantile is summarised on the formula's scale, and then carried back."""
        family = self.posterior.regression.family
        quantile = partial(self.quantile, level)
        with np.errstate(invalid="ignore"):  # among infinite times
            found = summarise_rows(self.posterior, rows, quantile, prob, simultaneous, row_scale)
        found = reached(family, found)
        if family.support.discrete:  # a count's quantile is a count
            found = np.rint(found)
        return rows.table(self.in_own_units(found[:, [0, 2, 1]] if self.reversed else found))

    def z_scores(self, data: Any, extrapolate: str) -> "pd.Series[float]":
        """The normal quantile of each response's place in its posterior predictive distribution."""
        from scipy.special import ndtri_exp

        posterior, regression = self.posterior, self.posterior.regression
        rows = posterior.rows(data, extrapolate)
        row_scale = posterior.specification.row_scale(data)
        y = regression.y if data is None else self._responses(as_frame(data), row_scale)
        scores = np.full(len(y), np.nan)
        for positions, covariates in rows.chunks(posterior.row_size):
            known = np.flatnonzero(np.isfinite(y[positions]))
            scored = positions[known]
            at = regression.parameters(covariates.take(known), posterior.draws, row_scale[scored])
            seen, noise = y[scored, None], regression.family.noise(at)
            below, above = _log_tails(noise, regression.family.support.before(seen), seen)
            # From the nearer tail, where a far value keeps its digits.
            scores[scored] = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
        return pd.Series(-scores if self.reversed else scores, rows.index, name="z_score")

    def _responses(self, table: pd.DataFrame, row_scale: Array) -> Array:
        """NaN, with a warning, where the response is missing or its transform is not finite."""
        regression, design = self.posterior.regression, self.posterior.design
        formula = design.formula
        frame = select(design.with_lags(table), formula.names_in(formula.response))
        usable, y = np.arange(len(frame)), np.full(len(frame), np.nan)
        not_finite = partial(undefined, formula, [formula.response], columns=design.columns)
        for find in unusable, not_finite:
            if len(usable) and (flags := find(frame.iloc[usable])).any(axis=None):
                warn(f"{describe_unusable(flags)} Those rows' scores are NaN.")
                usable = usable[~flags.any(axis=1).to_numpy()]
        if len(usable):
            fitted = self.posterior.specification.frame
            y[usable] = read_responses(regression, design, fitted, frame.iloc[usable])
        regression.family.refuse_impossible(
            regression.response, y[usable], row_scale[usable], frame.index[usable]
        )
        return y


def _stages(posterior: Posterior) -> Iterator[str]:
    """The columns that mark a stretch of time: one value's rows all end before another's enter."""
    y, entry = posterior.regression.y, posterior.regression.entry
    frame = posterior.specification.frame
    for column in posterior.design.predictor_columns if entry is not None else ():
        spans = pd.DataFrame({"entry": entry, "y": y}).groupby(column.numbers(frame[column.name]))
        common = spans.size() > 0.1 * len(y)
        if spans["y"].max()[common].min() <= spans["entry"].min()[common].max():
            yield column.name


def response_levels(posterior: Posterior) -> pd.Index:
    """The response's distinct values in the model's order, as the table has them."""
    design, frame = posterior.design, posterior.specification.frame
    distinct = np.unique(design.evaluate(design.formula.response, frame))
    levels = design.column_of(design.formula.response).restore(distinct)
    return pd.Index([int(x) if isinstance(x, float) and x % 1 == 0 else x for x in levels])


def ordinal_levels(posterior: Posterior) -> pd.Index | None:
    ordinal = isinstance(posterior.regression.family.support, Ranks)
    return response_levels(posterior) if ordinal else None


def are_numbers(levels: pd.Index | None) -> bool:
    return levels is not None and pd.api.types.is_numeric_dtype(levels)


def as_levels(ranks: Array, levels: pd.Index) -> Any:
    """NaN stays NaN."""
    values = np.append(levels.to_numpy(float if are_numbers(levels) else object), np.nan)
    return values[np.nan_to_num(ranks).astype(np.intp) - 1]


def table_of_levels(ranks: pd.DataFrame, levels: pd.Index | None) -> pd.DataFrame:
    """Text becomes ordered categories, so that it can be compared."""
    if levels is None:
        return ranks
    table = pd.DataFrame(as_levels(ranks.to_numpy(), levels), ranks.index, ranks.columns)
    return table if are_numbers(levels) else table.astype(pd.CategoricalDtype(levels, True))


def levels_as_given(levels: Any, option: str = "quantile") -> list[float]:
    """One level or several."""
    given = np.ravel(np.array(levels, dtype=object))
    if not len(given):
        raise InputError(f"{option} needs at least one level, such as [0.03, 0.5, 0.97].")
    return [float(f"{check_probability(option, level):.15g}") for level in given]


def check_levels(levels: Any, option: str = "quantiles") -> list[float]:
    """In rising order, once each."""
    return sorted(set(levels_as_given(levels, option)))


def _log_tails(noise: Any, before: Array, y: Array) -> tuple[Array, Array]:
    """Logs of the mean areas below and above each y. Half of a count's own step goes to each."""
    from scipy.special import logsumexp

    ends = np.array([before, y] if (before < y).any() else [y])
    below = noise.cdf(ends).mean(axis=(0, 2))
    above = 1 - below
    if (above < _ROUNDED).any():
        above = np.where(above < _ROUNDED, noise.sf(ends).mean(axis=(0, 2)), above)
    tails = np.array([below, above])
    far, logs = tails < _SMALLEST, np.log(np.maximum(tails, _SMALLEST))
    if far.any():
        with np.errstate(divide="ignore"):
            each = np.array([noise.logcdf(ends), noise.logsf(ends)])
            if hasattr(noise, "logpmf"):  # whose tails SciPy lets underflow
                each[0, 1], each[1, 0] = np.maximum([each[0, 1], each[1, 0]], noise.logpmf(y))
            logs[far] = logsumexp(each, axis=(1, 3), b=1 / (len(ends) * each.shape[3]))[far]
    return logs[0], logs[1]
