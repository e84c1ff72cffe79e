"""Scores of held-out rows, in the response's own units. The lower the better, but for coverage."""

from collections.abc import Sequence
from dataclasses import replace
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.observed.observations import at_draws, with_rows
from cosreg.diagnostics.scored import warn_of_scale
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, warn
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import describe_unusable, select, unusable
from cosreg.models.families.quantile import check_loss
from cosreg.models.new_rows import NewRows
from cosreg.models.regression import Regression
from cosreg.models.response import is_transformed
from cosreg.questions.cells import weighed_rows
from cosreg.questions.distributions import ByLevels
from cosreg.questions.lazy import table_in
from cosreg.results.centiles import OwnUnits
from cosreg.samplers.posterior import Posterior

_NODES = (np.arange(100) + 0.5) / 100  # the CRPS is twice the pinball loss, averaged over levels
_DRAWS = 2000
_ORDER = "crps", "pinball", "log_loss", "brier", "coverage"


def mean_scores(posteriors: Sequence[Posterior], data: Any, prob: float) -> "pd.Series[float]":
    first, units = posteriors[0], OwnUnits(posteriors[0])
    if data is None:
        raise InputError("score needs held-out rows. For the fitted ones, use cross_validate.")
    if is_transformed(first.design, first.regression.family) and not units.transform:
        warn_of_scale(first.regression.response)

    marked = first.regression.widths is not None  # an interval may have a blank end

    def totals(part: pd.DataFrame, number: int = 0) -> "pd.Series[float]":
        table, weights = weighed_rows(first, part)
        flags = unusable(select(table, first.design.formula.columns.values()))
        if (lacking := flags.any(axis=1).to_numpy()).any() and not (lacking.all() or marked):
            warn(f"{describe_unusable(flags)} Those rows are not scored.")
            table, weights = table[~lacking], weights[~lacking]
        new = with_rows(first, table, weights)[1]
        if first.regression.family.believed:
            found = _of_family(first, new, units, prob)
        else:
            found = _of_levels(posteriors, new, units, prob)
        sums = {name: new.weights @ values for name, values in found.items()}
        return pd.Series(sums | {"rows": new.weights.sum()}, name="score")

    table = table_in(first, data)
    whole = table.reduce(totals, add) if table else totals(data)
    if whole is None:
        raise InputError("data has no rows, so there is nothing to score.")
    return (whole.filter(_ORDER) / whole["rows"]).dropna()


def _of_family(
    posterior: Posterior, new: Regression, units: OwnUnits, prob: float
) -> dict[str, Array]:
    rows, rng = NewRows.of(new.covariates), stream_for("scores")
    loss = -posterior.log_predictive(rows, new.y, new.row_scale, new.marks)
    if units.transform:
        values = np.append(units.in_own_units(new.y), units.transform.values)
        jacobian = replace(units.transform, values=values).log_jacobian()[: len(loss)]
        loss -= np.where(new.marks.get("censored", 0), 0, jacobian)
    if posterior.is_binary:
        return {"log_loss": loss, "brier": np.expm1(-loss) ** 2}
    if new.classes[1:]:
        squares = []
        for own, at in at_draws(posterior, new, np.arange(posterior.size)):
            errors = enumerate(np.mean(new.family.chances(at), axis=2), 1)
            squares.append(sum((chance - (new.y[own] == k)) ** 2 for k, chance in errors))
        return {"log_loss": loss, "brier": np.concatenate(squares)}
    if new.is_marked:  # the others need the response itself
        return {"log_loss": loss}
    levels, found = np.r_[_NODES, (1 - prob) / 2, (1 + prob) / 2], []
    for _, at in at_draws(posterior, new, np.arange(_DRAWS) * posterior.size // _DRAWS):
        drawn = np.sort(new.family.simulate(rng, at, at["eta"].shape))
        found.append(drawn[:, (levels * _DRAWS).astype(int)])
    return {"log_loss": loss} | _of_quantiles(units, new.y, np.vstack(found))


def _of_levels(
    posteriors: Sequence[Posterior], new: Regression, units: OwnUnits, prob: float
) -> dict[str, Array]:
    new.require_loss("score")
    distribution = ByLevels(posteriors, "score()", "warn", least=1)
    fitted = distribution.estimated(rows := NewRows.of(new.covariates))
    found = {"pinball": _pinball(units, new.y, np.sort(fitted.curves), fitted.levels)}
    if len(posteriors) == 1:
        return found | {"coverage": (new.y <= fitted.curves[:, 0]).astype(float)}
    ends = np.array([1 - prob, 1 + prob]) / 2
    distribution.reach.check(ends, "The coverage rests", "give a smaller prob")
    quantiles = fitted.ppf(levels := np.r_[_NODES, ends])
    even = (stream_for("scores").permutation(size := distribution.central.size) + 0.5) / size
    for own, each in distribution.in_new_groups(rows):
        quantiles[own] = np.quantile(each.ppf(even), levels, axis=1).T
    found |= _of_quantiles(units, new.y, quantiles)
    return {name: values for name, values in found.items() if name != "crps" or posteriors[2:]}


def _of_quantiles(units: OwnUnits, y: Array, quantiles: Array) -> dict[str, Array]:
    """They are at the nodes, and then at the interval's two ends."""
    covered = ((quantiles[:, -2] <= y) & (y <= quantiles[:, -1])).astype(float)
    return {"crps": 2 * _pinball(units, y, quantiles[:, :-2], _NODES), "coverage": covered}


def _pinball(units: OwnUnits, y: Array, quantiles: Array, levels: Array) -> Array:
    residuals = units.in_own_units(y)[:, None] - units.in_own_units(quantiles)
    return np.asarray(check_loss(-residuals if units.reversed else residuals, levels).mean(axis=1))
