"""`censored=`: which rows give only a limit for the response."""

from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array
from cosreg.models.data.frames import as_series
from cosreg.models.data.table import select
from cosreg.models.errors import InputError, listing

SIDES = np.array(["left", "none", "right"])


def read_censored(given: Any, table: pd.DataFrame) -> Array:
    """1, 2 and 3 for the `SIDES`, and NaN where a value is missing."""
    if not isinstance(given, str) and np.shape(given) != (len(table),):
        raise InputError(
            f"censored must be a column's name or {len(table)} values; got shape {np.shape(given)}."
        )
    values = (
        select(table, [given])[given] if isinstance(given, str) else as_series(given, "censored")
    )
    codes = (
        values.astype(object)
        .map({side: k + 1.0 for k, side in enumerate(SIDES.tolist())})
        .to_numpy(float)
    )
    if (wrong := np.isnan(codes) & values.notna().to_numpy()).any():
        raise InputError(
            'censored must be "left", "none" or "right", but row '
            f"{listing(table.index[wrong][:1])} has {listing(values[wrong][:1])}. "
            'Flags convert with np.where(flag, "right", "none").'
        )
    return np.asarray(codes)
