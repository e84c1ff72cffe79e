"""Tables of any library, as pandas columns of ordinary types that mean the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.errors import InputError

LARGEST_EXACT = 2**53  # beyond it, floats merge neighbouring integers


def as_frame(data: object) -> pd.DataFrame:
    """A pandas view of a pandas, polars or Arrow table or of a dict of arrays, with text labels."""
    given: Any = data
    if _library(data) == "polars" and hasattr(data, "get_columns"):
        data = {column.name: column for column in given.get_columns()}
    elif _library(data) == "pyarrow" and hasattr(data, "column_names"):
        data = given.to_pandas(types_mapper=pd.ArrowDtype)
    if isinstance(data, Mapping):
        columns = {name: _for_pandas(values) for name, values in data.items()}
        if columns and all(map(pd.api.types.is_scalar, columns.values())):
            columns = {name: [value] for name, value in columns.items()}
        try:
            data = pd.DataFrame(columns)
        except ValueError as error:
            shapes = ", ".join(f"{name!r}: {np.shape(values)}" for name, values in columns.items())
            raise InputError(
                f"The columns must be flat arrays of one length; their shapes are {shapes}."
            ) from error
    if is_dask(data):
        raise InputError("This needs the rows in one place. Pass table.compute(), or a sample.")
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            "data must be a pandas or polars DataFrame or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    return data.rename(columns=str)


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def as_series(values: object, name: str) -> pd.Series:
    """One value or a flat array of any library, as an ordinary column."""
    array = _for_pandas(values)
    if np.ndim(array) > 1:
        raise InputError(f"{name} must be a flat array; got shape {np.shape(array)}.")
    return ordinary(pd.Series(array if np.ndim(array) else np.atleast_1d(array), name=name))


def ordinary(values: pd.Series) -> pd.Series:
    """Without Arrow's types, and without floats whose NaN does not count as missing."""
    if isinstance(values.dtype, pd.ArrowDtype):
        return _from_arrow(values).set_axis(values.index).rename(values.name)
    if isinstance(values.dtype, pd.Float32Dtype | pd.Float64Dtype):
        return pd.Series(values.to_numpy(float, na_value=np.nan), values.index, name=values.name)
    return values


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _for_pandas(values: Any) -> Any:
    """An array from which pandas loses no time zone, order of levels or digit."""
    if _library(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return pd.arrays.ArrowExtensionArray(values)
    if isinstance(values, list | tuple) and any(
        isinstance(value, int | np.integer) and abs(int(value)) > LARGEST_EXACT for value in values
    ):
        return np.array(values, dtype=object)
    return values


def _from_polars(column: Any) -> Any:
    if str(column.dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    inexact = column.dtype.is_integer() and (column.null_count() or "128" in str(column.dtype))
    if inexact or column.dtype.is_nested():  # NumPy would make floats of it, or a matrix
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(zone).array
    return column.to_numpy()


def _from_arrow(values: pd.Series) -> pd.Series:
    import pyarrow as pa

    array = pa.array(values.array)
    if pa.types.is_dictionary(array.type):
        if array.type.ordered:
            return array.to_pandas()
        # The order of an unordered dictionary is an accident of the rows' order.
        decoded = _from_arrow(pd.Series(_for_pandas(array.cast(array.type.value_type))))
        is_text = pd.api.types.infer_dtype(decoded) == "string"
        return decoded.astype("category") if is_text else decoded
    return array.to_pandas(integer_object_nulls=True, date_as_object=False)
