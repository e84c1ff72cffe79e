"""A table cut into the cells of `by`, over which predictions are averaged."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, holding_warnings, listing, warn
from cosreg.models.basics.memory import require_memory
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import describe_unusable, select, unusable
from cosreg.models.data.per_row import read_per_row
from cosreg.models.rows import NoRowsError
from cosreg.questions.averaging import Averager, Block, Measure
from cosreg.questions.lazy import table_in
from cosreg.samplers.posterior import Posterior

_BLOCK = 20_000
_NO_ROWS = "data has no rows, so there is nothing to average."


class _Sums(NamedTuple):
    keys: pd.DataFrame
    weights: Array
    totals: Array


def cell_averages(
    averagers: list[Averager], measures: list[Measure], data: Any, by: Any
) -> tuple[pd.DataFrame, Array]:
    """The cells' keys; and the averages by cell, measure, answer and draw."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    if not all(isinstance(name, str) for name in names):
        raise InputError("by takes a column's name, or a list. Put new values in data as a column.")
    first, fitted = averagers[0], data is None
    specification, table = first.posterior.specification, table_in(first.posterior, data)
    if table and not first.additive:
        raise InputError(
            "A quantile over all rows is no sum over partitions, so marginal needs the rows in one "
            "place. Pass data=table.sample(frac=...).compute(), or ask with above=."
        )
    known = table.header if table else specification.frame
    if fitted and (lacking := [name for name in names if name not in known]):
        raise InputError(
            f"by names {listing(lacking)}, but the fit keeps only the model's columns: "
            f"{listing(known.columns, 12)}. Pass the table as data."
        )

    def visit(part: pd.DataFrame, number: int) -> _Sums | None:
        weights = None
        with holding_warnings():  # what one partition lacks, others may have
            try:
                if fitted and specification.whole:
                    numbers = specification.whole.reader.read(part)[1]
                    part, weights = part.iloc[numbers["place"].astype(int) - 1], numbers["weights"]
                part, weights = weighed_rows(first.posterior, part, first.of_trials, weights)
            except NoRowsError:
                return None
        return _sums(averagers, measures, names, part, weights, fitted=False)

    if table:
        used = {column.name for column in specification.design.predictor_columns}
        used = used.union(specification.row_columns.values()).intersection(known)
        sums = (table if fitted else table.keep([*names, *used])).reduce(visit, _add)
        if sums is None:
            raise InputError(_NO_ROWS)
    else:
        rows = weighed_rows(first.posterior, data, first.of_trials)
        sums = _sums(averagers, measures, names, *rows, fitted=fitted)
        for name, values in sums.keys.items():
            if values.dtype == "category" and (empty := set(values.cat.categories) - {*values}):
                warn(f"No row has {name} = {listing(sorted(empty))}, so that group is left out.")
    return sums.keys, np.divide(sums.totals, sums.weights[:, None, None, None], out=sums.totals)


def weighed_rows(
    posterior: Posterior, data: Any, of_trials: bool = False, weights: Array | None = None
) -> tuple[pd.DataFrame, Array]:
    """The rows that count. A probability is that of each trial, but a quantile a whole row's."""
    regression = posterior.regression
    if data is None:
        weights = regression.observations if of_trials else regression.weights
        return posterior.specification.frame, weights
    table = posterior.design.with_lags(as_frame(data), starts=False)
    if weights is None:
        weights = _amounts(posterior, "weights", regression.counts, table)
        weights *= _amounts(posterior, "sampling_weights", regression.sampling_weights, table)
    if of_trials:
        trials = regression.family.support.trials(regression.row_scale)
        weights = weights * _amounts(posterior, "trials", trials, table, weights > 0)
    if not weights.any():
        raise NoRowsError(_NO_ROWS)
    return (table, weights) if weights.all() else (table[weights > 0], weights[weights > 0])


def _amounts(
    posterior: Posterior, option: str, fitted: Array, table: pd.DataFrame, read: Any = slice(None)
) -> Array:
    """Weights or trials, so that the fitted table gives the same answer as the fitted rows."""
    name, amounts = posterior.specification.row_columns.get(option), np.ones(len(table))
    if name is not None and name in table:
        if (missing := unusable(given := select(table, [name])[read])).any(axis=None):
            raise InputError(f"{describe_unusable(missing)} Every row needs its {option}.")
        amounts[read] = read_per_row(option, name, given)
    elif len(table) == len(fitted) and np.ptp(fitted) > 1e-9 * fitted.max():
        way_out = f"Add {name!r} to data" if name else f"Give Model {option} as a column's name"
        warn(f"These rows count equally, unlike the fitted ones. {way_out}.")
    return amounts


def _sums(
    averagers: list[Averager],
    measures: list[Measure],
    by: list[str],
    table: pd.DataFrame,
    weights: Array,
    fitted: bool,
) -> _Sums:
    if (missing := unusable(keys := select(table, by))).any(axis=None):
        raise InputError(f"{describe_unusable(missing)} Every row needs its group in by.")
    (keys, cell), size = cells_of(keys), averagers[0].posterior.size
    request = f"{size:,} draws for {len(keys):,} groups"
    count, step = averagers[0].count, _BLOCK if averagers[0].additive else len(table)
    require_memory(8 * size * len(keys) * count, request, "Use a coarser by.")
    totals = np.zeros((len(keys), len(measures), len(averagers), count, size))
    for rows in (slice(start, start + step) for start in range(0, len(table), step)):
        met, place = np.unique(cell[rows], return_inverse=True)
        block = Block(table.iloc[rows], weights[rows], place, rows if fitted else None)
        for level, part in np.ndindex(len(averagers), len(measures)):
            found = measures[part](averagers[level], block)
            totals[met, part, level] += found.reshape(len(met), count, size)
    return _Sums(keys, np.bincount(cell, weights), totals.reshape(*totals.shape[:2], -1, size))


def _add(one: _Sums, other: _Sums) -> _Sums:
    keys, cell = cells_of(pd.concat([one.keys, other.keys], ignore_index=True))
    totals = np.zeros((len(keys), *one.totals.shape[1:]))
    np.add.at(totals, cell, np.vstack([one.totals, other.totals]))
    return _Sums(keys, np.bincount(cell, np.r_[one.weights, other.weights]).astype(float), totals)


def cells_of(keys: pd.DataFrame) -> tuple[pd.DataFrame, Indices]:
    """The distinct keys in order, and each row's place among them."""
    cell = np.zeros(len(keys), dtype=np.intp)
    if len(keys.columns):
        cell = np.asarray(keys.groupby(list(keys), observed=True).ngroup())
    return keys.iloc[np.unique(cell, return_index=True)[1]].reset_index(drop=True), cell
