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
from cosreg.questions.coupling import COMPARED, couple, matched_orders
from cosreg.results.predictions import summarise_pieces

if TYPE_CHECKING:
    import xarray as xr

LEVEL = "quantile"


@dataclass(frozen=True, eq=False)
class Answer:
    values: Array
    """By quantity and draw, with any levels still independent."""
    keys: pd.DataFrame
    """What tells the quantities apart. Levels vary fastest."""
    label: str
    null: float | None
    """The value that means no effect, if there is one."""
    chains: int
    prob: float
    simultaneous: bool
    correlation: Array | None = None
    always_mean: bool = False

    def coupled(self, *, whole: bool) -> Array:
        """With the levels dependent. Unless draws stay `whole`, each quantity has its own order."""
        if self.correlation is None:
            return self.values
        by_level = self.values.reshape(-1, len(self.correlation), self.values.shape[1])
        if not whole:
            return couple(by_level, self.correlation).reshape(self.values.shape)
        orders = matched_orders(by_level[:: 1 + len(by_level) // COMPARED], self.correlation)
        return np.take_along_axis(by_level, orders[None], axis=-1).reshape(self.values.shape)


class Estimates:
    """What `average`, `contrast` and `slope` return."""

    def __init__(self, answer: Answer) -> None:
        self._answer = answer

    def __repr__(self) -> str:
        return f"{self._heading}\n{self.table.to_string(float_format='{:.4g}'.format, max_rows=60)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4g}".format, max_rows=60)
        return f"<p>{html.escape(self._heading)}</p>{table}"

    @property
    def _heading(self) -> str:
        answer = self._answer
        kind = "simultaneous intervals" if answer.simultaneous else "intervals"
        return f"{answer.label}, with {100 * answer.prob:g}% {kind}"

    @cached_property
    def _values(self) -> Array:
        return self._answer.coupled(whole=True)

    @property
    def _index(self) -> pd.Index:
        keys = self._answer.keys
        if not len(keys.columns):
            return pd.Index(["all"], name="rows")
        return keys.set_index(list(keys.columns)).index

    @property
    def table(self) -> pd.DataFrame:
        """estimate, lower, upper, and prob_positive: the chance of being above 0, or a ratio 1."""
        answer = self._answer
        values = self._values if answer.simultaneous else answer.values
        bands = summarise_pieces(
            lambda: [values.copy()],
            answer.prob,
            answer.simultaneous,
            always_mean=answer.always_mean,
        )
        table = pd.DataFrame(bands, self._index, ["estimate", "lower", "upper"])
        return table.assign(prob_positive=np.mean(values > (answer.null or 0), axis=1))

    @property
    def draws(self) -> "xr.DataArray":
        """By chain, draw and row of the table. `sel` takes the names in the table's index."""
        import xarray as xr

        index, chains = self._index, self._answer.chains
        taken = "chain", "draw", "row"
        index = index.set_names([f"{k} (data)" if k in taken else k for k in index.names])
        values = self._values.T.reshape(chains, -1, len(index)).copy()
        dimension = "row" if isinstance(index, pd.MultiIndex) else str(index.name)
        found = xr.DataArray(values, dims=("chain", "draw", dimension))
        found = found.assign_coords(chain=range(chains), draw=range(values.shape[1]))
        if isinstance(index, pd.MultiIndex):
            return found.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dimension))
        return found.assign_coords({dimension: np.asarray(index)})

    def difference(self, **pair: tuple[Any, Any]) -> "Estimates":
        """b less a along one level of the index, as in `difference(quantile=(0.1, 0.9))`."""
        answer, keys = self._answer, self._answer.keys
        name, ends = next(iter(pair.items()), ("", ()))
        if len(pair) != 1 or not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError("Give one name and two of its values, as in quantile=(0.1, 0.9).")
        if name not in keys:
            hint = suggestion(name, keys.columns) if keys.size else "Ask with by= to give it one."
            raise InputError(f"The index has no level {name!r}. {hint}")
        a, b = (_rows_at(keys[name], end) for end in ends)
        rest = keys.drop(columns=name)
        match = rest.groupby(list(rest), observed=True).ngroup() if rest.size else 0 * keys.index
        place = pd.Index(np.asarray(match)[a]).get_indexer(np.asarray(match)[b])
        if len(a) != len(b) or (place < 0).any():
            raise InputError(
                f"The rows with {name} = {ends[0]} and {ends[1]} cannot be paired, as they differ "
                f"in {listing(rest.columns)}. Give data in which both have the same values."
            )
        # Other differences are taken first, so that each level's own comes from its own draws.
        across_levels = name == LEVEL and answer.correlation is not None
        values = answer.coupled(whole=False) if across_levels else answer.values
        changed = replace(
            answer,
            values=values[b] - values[a[place]],
            keys=rest.iloc[b].reset_index(drop=True),
            label=f"{answer.label}; {name} {ends[1]} less {ends[0]}",
            null=0.0,
            correlation=None if across_levels else answer.correlation,
        )
        return Estimates(changed)

    def plot(self, ax: Any = None) -> Figure:
        """Intervals at a factor's levels, or a band along a number; a colour for each other key."""
        answer = self._answer
        return plot_estimates(answer.keys, self.table, self._heading, answer.null, ax)


def _rows_at(values: pd.Series, wanted: Any) -> Any:
    found = np.asarray(values == wanted, dtype=bool)
    if not found.any() and isinstance(wanted, float) and pd.api.types.is_float_dtype(values):
        found = np.isclose(values, wanted, rtol=1e-9, atol=0)
    if not found.any():
        known = listing(values.unique(), 12)
        raise InputError(f"{values.name!r} has no value {wanted!r} here; it has {known}.")
    return np.flatnonzero(found)
