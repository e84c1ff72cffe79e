"""A table cut into the cells of `by`, over which predictions are averaged."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, holding_warnings, listing, warn
from cosreg.models.basics.memory import require_memory
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import describe_unusable, select, unusable
from cosreg.models.data.dask_table import DaskTable
from cosreg.models.data.per_row import read_per_row
from cosreg.models.rows import NoRowsError, Reader
from cosreg.questions.averaging import Averager
from cosreg.samplers.posterior import Posterior

_BLOCK = 20_000
Adder: TypeAlias = Callable[[Averager, Array, slice, pd.DataFrame], None]
"""Adds what a block of rows gives to the totals."""


class Rows:
    """Each row has its share of its cell's weight.

    A probability is that of each trial, but a `quantile` is that of a whole row's count.
    """

    def __init__(
        self,
        posterior: Posterior,
        data: Any,
        by: Any,
        quantile: float | None,
        weights: Array | None = None,
    ) -> None:
        self.fitted = data is None
        self.table = posterior.specification.frame if data is None else as_frame(data)
        regression = posterior.regression
        if self.fitted:
            weights = regression.observations if quantile is None else regression.weights
        else:
            if weights is None:
                weights = _amounts(posterior, "weights", regression.counts, self.table)
                sampling = regression.sampling_weights
                weights = weights * _amounts(posterior, "sampling_weights", sampling, self.table)
            if quantile is None:
                trials = regression.family.support.trials(regression.row_scale)
                weights = weights * _amounts(posterior, "trials", trials, self.table, weights > 0)
        if not weights.all():
            self.table, weights = self.table[weights > 0], weights[weights > 0]
        if not len(self.table):
            raise NoRowsError("data has no rows, so there is nothing to average.")
        names = _names(by)
        if self.fitted and (lacking := [name for name in names if name not in self.table]):
            raise InputError(
                f"by names {listing(lacking)}, but the fit keeps only the model's columns: "
                f"{listing(self.table.columns, 12)}. Pass the table as data."
            )
        keys = select(self.table, names)
        if (missing := unusable(keys)).any(axis=None):
            raise InputError(f"{describe_unusable(missing)} Every row needs its group in by.")
        for name, values in keys.items():
            if values.dtype == "category" and len(empty := set(values.cat.categories) - {*values}):
                warn(f"No row has {name} = {listing(sorted(empty))}, so that group is left out.")
        self.cell = _cells(keys)
        self.keys = keys.iloc[np.unique(self.cell, return_index=True)[1]].reset_index(drop=True)
        self.weights = np.bincount(self.cell, weights)
        self.share = weights / self.weights[self.cell]
        request = f"{posterior.size:,} draws for {len(self.keys):,} groups"
        require_memory(8 * posterior.size * len(self.keys), request, "Use a coarser by.")

    def summed(self, averager: Averager, add: Adder) -> Array:
        """Draws by cell."""
        totals = np.zeros((len(self.keys), averager.posterior.size))
        for start in range(0, len(self.table), _BLOCK):
            block = slice(start, start + _BLOCK)
            add(averager, totals, block, self.table.iloc[block])
        return totals


class DaskRows:
    """The same for a Dask table. Each sum is a pass, after which the keys are known."""

    def __init__(self, posterior: Posterior, table: DaskTable, by: Any, fitted: bool) -> None:
        specification, self.by = posterior.specification, _names(by)
        self.whole = specification.whole if fitted else None
        if fitted and (lacking := [name for name in self.by if name not in table.header]):
            raise InputError(
                f"by names {listing(lacking)}, which the model does not use. Pass it as data."
            )
        used = {c.name for c in posterior.design.predictor_columns} | {
            *specification.row_columns.values()
        }
        self.table = table if fitted else table.keep([*self.by, *used.intersection(table.header)])
        self.keys = pd.DataFrame()

    def summed(self, averager: Averager, add: Adder) -> Array:
        reader = self.whole.reader if self.whole else None
        visit = partial(_sum_partition, averager.posterior, averager.level, self.by, reader, add)
        found = self.table.reduce(visit, _add_cells)
        if found is None:
            raise InputError("data has no rows, so there is nothing to average.")
        self.keys = found[0]
        return np.asarray(found[1][:, 1:] / found[1][:, :1])


def _names(by: Any) -> list[str]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    if not all(isinstance(name, str) for name in names):
        raise InputError("by takes a column's name, or a list. Put new values in data as a column.")
    return names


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


def _sum_partition(
    posterior: Posterior,
    quantile: float | None,
    by: list[str],
    reader: Reader | None,
    add: Adder,
    part: pd.DataFrame,
    number: int,
) -> tuple[pd.DataFrame, Array] | None:
    """Its cells, and for each the weight and then the weighted totals."""
    weights = None
    with holding_warnings():  # of dropped rows, and of levels that other partitions have
        try:
            if reader:
                numbers = reader.read(part)[1]
                part, weights = part.iloc[numbers["place"].astype(int) - 1], numbers["weights"]
            rows = Rows(posterior, part, by, quantile, weights)
        except NoRowsError:
            return None
    totals = rows.summed(Averager(posterior, rows, quantile), add)
    return rows.keys, np.column_stack([np.ones(len(totals)), totals]) * rows.weights[:, None]


def _add_cells(*both: tuple[pd.DataFrame, Array]) -> tuple[pd.DataFrame, Array]:
    keys = pd.concat([keys for keys, _ in both], ignore_index=True)
    cell = _cells(keys)
    totals = np.zeros((cell.max() + 1, both[0][1].shape[1]))
    np.add.at(totals, cell, np.vstack([own for _, own in both]))
    return keys.iloc[np.unique(cell, return_index=True)[1]].reset_index(drop=True), totals


def _cells(keys: pd.DataFrame) -> Indices:
    if not len(keys.columns):
        return np.zeros(len(keys), dtype=np.intp)
    return np.asarray(keys.groupby(list(keys), observed=True).ngroup())
