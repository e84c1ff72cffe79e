"""The three questions that a fit, or several levels, can be asked."""

import re
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import (
    InputError,
    check_choice,
    check_probability,
    check_switch,
    holding_warnings,
    listing,
    suggestion,
    warn,
)
from cosreg.models.columns.frames import as_series
from cosreg.models.columns.table import Column, unusable
from cosreg.questions.averaging import Averager, Block, ByClass, Measure
from cosreg.questions.cells import cell_averages
from cosreg.questions.coupling import score_correlation
from cosreg.questions.distributions import ByFamily, ByLevels
from cosreg.questions.estimates import LEVEL, Estimates
from cosreg.questions.mixtures import Exceedance, Marginal
from cosreg.questions.population import for_groups
from cosreg.questions.slopes import has_levels, is_moved, require_slope, slope_in, undefined_at
from cosreg.results.centiles import response_levels
from cosreg.results.predictions import is_bounded
from cosreg.samplers.posterior import Posterior


class _Options(NamedTuple):
    data: Any
    by: Any
    prob: float
    simultaneous: bool
    quantile: float | None
    groups: str
    extrapolate: str
    above: Any
    marginal: Any = None


class Questions:
    """All three work on the scale of `predict`, and take its last five options.

    With `above`, they are of the chance that the response exceeds that value, or each of several.
    With `marginal`, a list of levels, they are of the response's quantiles over all the rows.
    Both need a family that describes the noise or several levels, and are in y's own units.
    """

    _posteriors: list[Posterior]
    _by_level = False

    @cached_property
    def _correlation(self) -> Array | None:
        return score_correlation(self._posteriors) if self._by_level else None

    def average(
        self,
        data: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        prob: float = 0.9,
        simultaneous: bool = False,
        quantile: float | None = None,
        groups: str = "fitted",
        extrapolate: str = "warn",
        above: Any = None,
        marginal: Any = None,
    ) -> Estimates:
        """What `predict` gives, averaged over the rows within each value of `by`.

        By default the rows are the fitted ones, counted by their weights and trials, as `data` is
        if it has those columns. An average of quantiles is not a quantile of the population;
        `marginal` gives those levels of the response over all the rows. `above` gives the chance
        of exceeding that value.
        """
        options = _Options(
            data, by, prob, simultaneous, quantile, groups, extrapolate, above, marginal
        )
        label = "Average {}" if marginal is None else "The {}"
        return self._answer(options, [partial(_total, extrapolate, {})], label, None)

    def contrast(
        self,
        column: str,
        values: Sequence[Any] | None = None,
        *,
        data: Any = None,
        by: str | Sequence[str] | None = None,
        ratio: bool = False,
        prob: float = 0.9,
        simultaneous: bool = False,
        quantile: float | None = None,
        groups: str = "fitted",
        extrapolate: str = "warn",
        above: Any = None,
        marginal: Any = None,
    ) -> Estimates:
        """The average with `column` set to each value, less (or over) that at the first.

        The values are by default a factor's levels, or a number's lower and upper quartiles.
        Where groups are nested in the column, each row keeps its own group's effect.
        The column is set at every lag, which gives the cumulative effect.
        `above` and `marginal` are as in `average`.
        """
        posterior, ratio = self._posteriors[0], check_switch("ratio", ratio)
        chosen = _column(posterior, column)
        if groups in ("typical", "population") and posterior.design.takes_new_levels(chosen.name):
            raise InputError(f"groups={groups!r} leaves {column!r} no effect, so leave groups out.")
        if posterior.design.takes_new_levels(chosen.name) and not is_moved(posterior, column):
            raise InputError(
                f"{column!r} only helps to name the groups, so it has no effect of its own. Add it "
                "to the formula, or compare the groups by average with by=."
            )
        given, beyond = _values(posterior, chosen, values, extrapolate)
        names = posterior.design.at_every_lag(column)
        total = partial(_total, "allow" if beyond else extrapolate)
        measures: list[Measure] = [partial(total, dict.fromkeys(names, value)) for value in given]
        first = chosen.spell(chosen.numbers(given[:1])[0])
        before, after = ("Ratio of", "to that at") if ratio else ("Change in", "from")
        label = f"{before} the {{}} {after} {column} = {first}"
        options = _Options(
            data, by, prob, simultaneous, quantile, groups, extrapolate, above, marginal
        )
        return self._answer(options, measures, label, float(ratio), given[1:].rename(column))

    def slope(
        self,
        column: str,
        *,
        data: Any = None,
        by: str | Sequence[str] | None = None,
        prob: float = 0.9,
        simultaneous: bool = False,
        quantile: float | None = None,
        groups: str = "fitted",
        extrapolate: str = "warn",
        above: Any = None,
    ) -> Estimates:
        """The average derivative in `column`, through every term that uses it; for dates, a day."""
        chosen = _column(self._posteriors[0], column)
        require_slope(self._posteriors[0], chosen, quantile)
        label = f"Average slope of the {{}} in {column}"
        options = _Options(data, by, prob, simultaneous, quantile, groups, extrapolate, above)
        names = self._posteriors[0].design.at_every_lag(column)
        measure = slope_in(self._posteriors[0], chosen, names, extrapolate)
        return self._answer(options, [measure], label, 0.0)

    def _answer(
        self,
        options: _Options,
        measures: list[Measure],
        label: str,
        null: float | None,
        values: pd.Series | None = None,
    ) -> Estimates:
        """With `values`, each has a measure after the first, with which it is compared."""
        prob = check_probability("prob", options.prob)
        joint = check_switch("simultaneous", options.simultaneous)
        check_choice("extrapolate", options.extrapolate, ("warn", "raise", "allow"))
        first = self._posteriors[0]
        if any(other.sample.shape != first.sample.shape for other in self._posteriors):
            raise InputError("The levels' draws differ in number. Fit them with fit_quantiles.")
        posteriors = [for_groups(posterior, options.groups) for posterior in self._posteriors]
        averagers, inner = self._averagers(posteriors, options)
        with holding_warnings() as messages, np.errstate(invalid="ignore"):
            keys, found = cell_averages(averagers, measures, options.data, options.by)
        # Blocks, values and levels repeat a warning, with other counts.
        firsts = {re.sub(r"^\d+ of \d+", "", message): message for message in reversed(messages)}
        for message in reversed(firsts.values()):
            warn(message)
        subject, more, correlation = averagers[0].subject, [], None
        if options.above is not None and (values is not None or null is None):
            found = found.clip(0, 1)  # several levels give them to first order
        if values is not None:
            base, found, more = found[:, :1], found[:, 1:], [values]
            if null == 1 and ((base >= 0).any(axis=-1) & (base <= 0).any(axis=-1)).any():
                warn("The first average may be zero, so the ratio means little. Leave ratio out.")
            with np.errstate(divide="ignore", invalid="ignore"):
                unknown = np.isinf(found) & np.isinf(base)  # both lie beyond the follow-up
                found = found / base if null == 1 else found - base
            found[unknown] = np.resize([np.inf, 0 if null == 1 else -np.inf], unknown.sum())
        if self._by_level and options.above is None and options.marginal is None:
            subject, correlation = f"quantiles of {first.regression.response}", self._correlation
        for key in [*more, *inner]:
            keys = keys.rename(columns={key.name: f"{key.name} (data)"})
            keys = keys.merge(key.to_frame(), how="cross")
        draws, chains = found.reshape(len(keys), -1), first.sample.shape[0]
        given = label.replace("{}", subject, 1), null, chains, prob, joint, correlation
        chances = is_bounded(first.regression.family) and averagers[0].of_trials
        return Estimates(draws, keys, *given, null != 1 and (chances or options.above is not None))

    def _averagers(
        self, posteriors: list[Posterior], options: _Options
    ) -> tuple[list[Averager], list[pd.Series]]:
        """With the key that tells their answers apart, if there is one."""
        asked = [k for k in ("quantile", "above", "marginal") if getattr(options, k) is not None]
        if len(asked) > 1:
            raise InputError(f"{' and '.join(asked)} each ask for something else; give one.")
        if asked in (["above"], ["marginal"]):
            request = f"{asked[0]}="
            whole = (
                ByLevels(posteriors, request, options.extrapolate)
                if self._by_level
                else ByFamily(posteriors[0], request)
            )
            if asked == ["marginal"]:
                marginal = Marginal(whole, options.marginal)
                return [marginal], [pd.Series(marginal.values, name=LEVEL)]
            chance = Exceedance(whole, options.above)
            return [chance], [pd.Series(chance.values, name="above")][: np.ndim(options.above)]
        if (regression := posteriors[0].regression).classes[1:] and not asked:
            classes = response_levels(posteriors[0]).to_series(name=regression.response)
            return [ByClass(posteriors[0])], [classes]
        if self._by_level and asked:
            raise InputError("The answer has a row for each fitted level, so leave quantile out.")
        levels = pd.Series([each.regression.family.constant for each in posteriors], name=LEVEL)
        return [Averager(each, options.quantile) for each in posteriors], [levels] * self._by_level


def _total(extrapolate: str, change: dict[str, Any], averager: Averager, block: Block) -> Array:
    return averager.total(block, extrapolate, change)


def _column(posterior: Posterior, name: str) -> Column:
    known = {column.name: column for column in posterior.design.predictor_columns}
    if isinstance(name, str):  # a column that is only lagged takes the values of its first lag
        name = next((own for own in posterior.design.at_every_lag(name) if own in known), name)
    if not isinstance(name, str) or name not in known:
        raise InputError(f"The model does not use a column {name!r}. {suggestion(name, known)}")
    as_numbers = (c for c in posterior.design.columns.values() if c.kind != "factor")
    numbers = next((c for c in as_numbers if c.name == name), None)
    return numbers if numbers and not has_levels(posterior, numbers) else known[name]


def _values(
    posterior: Posterior, column: Column, values: Any, extrapolate: str
) -> tuple[pd.Series, bool]:
    """The values to set a column to, and whether any lies beyond those that were fitted."""
    fitted = column.numbers(posterior.specification.frame[column.name])
    if values is None:
        numbers = np.unique(fitted)
        if not has_levels(posterior, column) and len(numbers) > 2:
            quartiles = robust.quantiles(fitted, posterior.regression.observations, [0.25, 0.75])
            numbers = quartiles if np.ptp(quartiles) else numbers[[0, -1]]
        values = np.asarray(column.restore(numbers), dtype=object).tolist()
        if column.kind == "number" and not (numbers % 1).any():
            values = list(map(int, values))
    given = as_series(values, "values").rename(column.name).reset_index(drop=True)
    if len(given) < 2 or unusable(given.to_frame()).any(axis=None) or given.duplicated().any():
        raise InputError(f"values must be two or more different values of {column.name!r}.")
    numbers = column.numbers(given)
    if part := undefined_at(posterior, column, numbers):
        raise InputError(f"{part} is not finite at every value of {column.name!r} in values.")
    beyond = given[(numbers < fitted.min()) | (numbers > fitted.max())]
    if len(beyond) and extrapolate != "allow":
        extent = " to ".join(map(column.spell, (fitted.min(), fitted.max())))
        message = (
            f"{column.name} = {listing(beyond)} lies outside the fitted range, {extent}, where the "
            'data cannot vouch for the fit. Pass extrapolate="allow" to accept that.'
        )
        if extrapolate == "raise":
            raise InputError(message)
        warn(message)
    return given, bool(len(beyond))
