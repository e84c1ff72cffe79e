"""`Estimates`: some quantities' draws, with their table and their plot."""

import html
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.style import Figure
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing, suggestion
from cosreg.plots.estimates import plot_estimates
from cosreg.questions.cells import cells_of
from cosreg.questions.coupling import COMPARED, couple, matched_orders
from cosreg.results.predictions import summarise_pieces

if TYPE_CHECKING:
    import xarray as xr

LEVEL = "quantile"


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """What `average`, `contrast` and `slope` return."""

    _values: Array
    """By quantity and draw, with any levels still independent."""
    _keys: pd.DataFrame
    """What tells the quantities apart. Levels vary fastest."""
    _label: str
    _null: float | None
    """The value that means no effect, if there is one."""
    _chains: int
    _prob: float
    _simultaneous: bool
    _correlation: Array | None
    _always_mean: bool

    def __repr__(self) -> str:
        return f"{self._heading}\n{self.table.to_string(float_format='{:.4g}'.format, max_rows=60)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4g}".format, max_rows=60)
        return f"<p>{html.escape(self._heading)}</p>{table}"

    @property
    def _heading(self) -> str:
        kind = "simultaneous intervals" if self._simultaneous else "intervals"
        return f"{self._label}, with {100 * self._prob:g}% {kind}"

    @cached_property
    def _coupled(self) -> Array:
        """With the levels dependent, and each draw still whole."""
        if self._correlation is None:
            return self._values
        by_level = self._values.reshape(-1, len(self._correlation), self._values.shape[1])
        orders = matched_orders(by_level[:: 1 + len(by_level) // COMPARED], self._correlation)
        return np.take_along_axis(by_level, orders[None], axis=-1).reshape(self._values.shape)

    @property
    def _index(self) -> pd.Index:
        names = list(self._keys.columns)
        return self._keys.set_index(names).index if names else pd.Index(["all"], name="rows")

    @property
    def table(self) -> pd.DataFrame:
        """estimate, lower, upper, and prob_positive: the chance of being above 0, or a ratio 1."""
        values = self._coupled if self._simultaneous else self._values
        bands = summarise_pieces(
            lambda: [values.copy()], self._prob, self._simultaneous, always_mean=self._always_mean
        )
        table = pd.DataFrame(bands, self._index, ["estimate", "lower", "upper"])
        return table.assign(prob_positive=np.mean(values > (self._null or 0), axis=1))

    @property
    def draws(self) -> "xr.DataArray":
        """By chain, draw and row of the table. `sel` takes the names in the table's index."""
        import xarray as xr

        index, taken = self._index, ("chain", "draw", "row")
        index = index.set_names([f"{k} (data)" if k in taken else k for k in index.names])
        values = self._coupled.T.reshape(self._chains, -1, len(index)).copy()
        coordinates = {"chain": range(self._chains), "draw": range(values.shape[1])}
        if isinstance(index, pd.MultiIndex):
            rows = xr.Coordinates.from_pandas_multiindex(index, "row")
            return xr.DataArray(values, coordinates, taken).assign_coords(rows)
        return xr.DataArray(values, [*coordinates.items(), (str(index.name), np.asarray(index))])

    def difference(self, **pair: tuple[Any, Any]) -> "Estimates":
        """b less a along one level of the index, as in `difference(quantile=(0.1, 0.9))`."""
        keys, values, correlation = self._keys, self._values, self._correlation
        name, ends = next(iter(pair.items()), ("", ()))
        if len(pair) != 1 or not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError("Give one name and two of its values, as in quantile=(0.1, 0.9).")
        if name not in keys:
            hint = suggestion(name, keys.columns) if keys.size else "Ask with by= to give it one."
            raise InputError(f"The index has no level {name!r}. {hint}")
        a, b = (_rows_at(keys[name], end) for end in ends)
        rest = keys.drop(columns=name)
        match = cells_of(rest)[1]
        place = pd.Index(match[a]).get_indexer(match[b])
        if len(a) != len(b) or (place < 0).any():
            raise InputError(
                f"The rows with {name} = {ends[0]} and {ends[1]} cannot be paired, as they differ "
                f"in {listing(rest.columns)}. Give data in which both have the same values."
            )
        # Other differences are taken first, so that each level's own comes from its own draws.
        if name == LEVEL and correlation is not None:
            values, correlation = couple(values, correlation), None
        return replace(
            self,
            _values=values[b] - values[a[place]],
            _keys=rest.iloc[b].reset_index(drop=True),
            _label=f"{self._label}; {name} {ends[1]} less {ends[0]}",
            _null=0.0,
            _correlation=correlation,
        )

    def plot(self, ax: Any = None) -> Figure:
        """Intervals at a factor's levels, or a band along a number; a colour for each other key."""
        return plot_estimates(self._keys, self.table, self._heading, self._null, ax)


def _rows_at(values: pd.Series, wanted: Any) -> Any:
    found = np.asarray(values == wanted, dtype=bool)
    if not found.any() and isinstance(wanted, float) and pd.api.types.is_float_dtype(values):
        found = np.isclose(values, wanted, rtol=1e-9, atol=0)
    if not found.any():
        known = listing(values.unique(), 12)
        raise InputError(f"{values.name!r} has no value {wanted!r} here; it has {known}.")
    return np.flatnonzero(found)
