"""Predictions for a Dask table, which are made where its partitions are."""

from typing import Any

import pandas as pd

from cosreg.models.basics.errors import InputError, warn
from cosreg.models.columns.frames import is_dask
from cosreg.models.columns.table import select
from cosreg.models.data.dask_table import DaskTable
from cosreg.samplers.partitioned.text import restored
from cosreg.samplers.posterior import Posterior


def table_in(posterior: Posterior, data: Any) -> DaskTable | None:
    """The Dask table that is meant, if any: the one given, or else the one that was fitted."""
    specification = posterior.specification
    if data is not None:
        if is_dask(data) and posterior.design.history:
            raise InputError("A lag needs the rows in one place. Pass table.compute().")
        names = [c.name for c in posterior.design.columns.values() if c.kind != "factor"]
        return restored(DaskTable(data), names) if is_dask(data) else None
    if specification.table_rows and not specification.table:
        warn(
            f"This fit keeps a sample of {len(specification.frame):,} of its table's "
            f"{specification.table_rows:,} rows, so those are used. For all, pass the table."
        )
    return specification.table


def lazily(fit: Any, posterior: Posterior, method: str, table: DaskTable, **options: Any) -> Any:
    """A fitted row shows the result's columns, and any mistake in the options, at once."""

    def call(part: pd.DataFrame) -> Any:
        found = getattr(fit, method)(part, **options)
        # Dask has no second level of index, so levels and limits become a column.
        if found.index.nlevels > part.index.nlevels:
            return found.reset_index(-1).rename_axis(part.index.names)
        return found

    specification, design = posterior.specification, posterior.design
    needed = [c.name for c in design.predictor_columns if not design.takes_new_levels(c.name)]
    select(table.header, needed)
    amount = round(1 / posterior.regression.row_scale[0]) or 1
    given = (specification.row_columns.get(option) for option in ("trials", "precisions"))
    example = specification.frame[:1].assign(**dict.fromkeys(filter(None, given), amount))
    return table.map(call, call(example))
