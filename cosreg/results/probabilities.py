"""The chance that a response exceeds a value, or has each of its levels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array
from cosreg.models.errors import InputError, listing
from cosreg.models.likelihood.family import Parameters
from cosreg.models.likelihood.supports import Ranks
from cosreg.models.new_rows import NewRows
from cosreg.results.centiles import Centiles
from cosreg.results.predictions import summarise_rows
from cosreg.samplers.posterior import Posterior


def level_bands(
    posterior: Posterior, rows: NewRows, prob: float, simultaneous: bool
) -> pd.DataFrame:
    """A row for each row and level."""
    family = posterior.regression.family
    if not isinstance(family.support, Ranks):
        raise InputError(
            f'kind="probabilities" is for the ordinal family, not {family.name!r}. For the chance '
            "of exceeding a value, use probability(above=)."
        )

    def chance(rank: float, at: Parameters) -> Array:
        return np.asarray(np.exp(family.log_density(rank, at)))

    levels = _levels(posterior)
    quantities = (partial(chance, rank + 1.0) for rank in range(len(levels)))
    found = [summarise_rows(posterior, rows, each, prob, simultaneous) for each in quantities]
    return _stacked(rows, found, pd.Index(levels, name=posterior.regression.response))


def exceedance_bands(posterior: Posterior, data: Any, above: Any, prob: float) -> pd.DataFrame:
    """A row for each row or, if there are several values, for each row and value."""
    centiles, family = Centiles(posterior, "probability()"), posterior.regression.family
    values = list(np.ravel(np.array(above, dtype=object)))
    if not values:
        raise InputError("above needs at least one value.")
    rows, row_scale = posterior.rows(data, "warn"), posterior.specification.row_scale(data)

    def beyond(limit: float) -> Callable[[Parameters], Array]:
        if centiles.reversed:
            return lambda at: family.noise(at).cdf(family.support.before(np.array(limit)))
        return lambda at: family.noise(at).sf(limit)

    limits = (beyond(_on_model_scale(centiles, value)) for value in values)
    found = [summarise_rows(posterior, rows, each, prob, row_scale=row_scale) for each in limits]
    if not np.ndim(above):
        return rows.table(found[0])
    return _stacked(rows, found, pd.Index(values, name="above"))


def _levels(posterior: Posterior) -> list[Any]:
    """Of an ordinal response, as the table has them."""
    design, frame = posterior.design, posterior.specification.frame
    distinct = np.unique(design.evaluate(design.formula.response, frame))
    levels = list(design.column_of(design.formula.response).restore(distinct))
    return [
        int(level) if isinstance(level, float) and level % 1 == 0 else level for level in levels
    ]


def _on_model_scale(centiles: Centiles, value: Any) -> float:
    posterior = centiles.posterior
    ordinal = isinstance(posterior.regression.family.support, Ranks)
    levels = _levels(posterior) if ordinal else []
    if value in levels:
        return levels.index(value) + 1.0
    if ordinal and posterior.design.column_of(posterior.design.formula.response).kind == "factor":
        raise InputError(f"above must be one of the levels {listing(levels)}; got {value!r}.")
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or value != value:
        raise InputError(f"above must be a number, or several; got {value!r}.")
    if ordinal:
        return float(np.searchsorted(levels, value))
    if not centiles.transform:
        return float(value)
    limit, values = centiles.transform(np.float64(value)), centiles.transform.values
    if np.isnan(limit):  # outside the function's domain, and so beyond every response
        return np.inf if (value > values.max()) != centiles.reversed else -np.inf
    return float(limit)


def _stacked(rows: NewRows, bands: Sequence[Array], keys: pd.Index) -> pd.DataFrame:
    tables = [rows.table(each) for each in bands]
    values = np.stack(tables, axis=1).reshape(-1, 3)
    outer = rows.index.repeat(len(keys))
    names = [*(["row"] if outer.names == [None] else outer.names), keys.name]
    parts = [outer.get_level_values(k) for k in range(outer.nlevels)]
    inner = keys[np.tile(np.arange(len(keys)), len(rows.index))]
    return pd.DataFrame(
        values, pd.MultiIndex.from_arrays([*parts, inner], names=names), tables[0].columns
    )
