"""`neighbours=`: a map's areas and which of them touch, matched to a table's labels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, listing, warn
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import Column, Level
from cosreg.models.data.design import Design

AREAL = "areal"
_FORMS = "a dict of lists, a table of pairs, or a libpysal or networkx graph"


@dataclass(frozen=True)
class Neighbours:
    areas: tuple[Level, ...]
    """Sorted, and spelled as the table spells them."""
    pairs: Indices
    """Places among the areas. Each pair stands once."""


def read_neighbours(given: Any, design: Design) -> Neighbours | None:
    """For the formula's areal terms, if it has any."""
    calls = [call for part in (design, *design.further.values()) for call in part.formula.calls]
    columns = [design.column_of(call.argument) for call in calls if call.function == AREAL]
    if given is None and columns:
        raise InputError(f"areal({columns[0].name}) needs neighbours=, which is {_FORMS}.")
    if given is not None and not columns:
        raise InputError("neighbours has no use without areal(g) in the formula. Add that term.")
    if given is None or isinstance(given, Neighbours):
        return given
    if any(column.kind != "factor" for column in columns):
        raise InputError("areal() takes the name of the column that labels the areas.")
    ends, lists_islands = _ends(given)
    fitted = _factor([level for column in columns for level in column.levels])
    codes, labels = pd.factorize(ends.to_numpy(object).ravel())
    labels = list(map(partial(_as_in_table, fitted), places_in(fitted, labels), labels))
    _check_labels(columns[0].name, fitted.levels, labels, lists_islands)
    whole = _factor([*labels, *fitted.levels])
    pairs = np.sort(places_in(whole, labels)[codes].reshape(-1, 2), axis=1)
    if not len(pairs := np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)):
        raise InputError(f"No area has a neighbour, so write (1 | {columns[0].name}) instead.")
    return Neighbours(whole.levels, pairs.astype(np.intp))


def _ends(given: Any) -> tuple[pd.DataFrame, bool]:
    """Two columns, with an island paired with itself; and whether the form names every area."""
    forms = getattr(given, "adj", None), getattr(given, "neighbors", None)  # networkx, libpysal
    lists = next((form for form in forms if isinstance(form, Mapping)), given)
    if isinstance(lists, Mapping):
        for area, others in lists.items():
            if isinstance(others, str) or not isinstance(others, Iterable):
                raise InputError(f"In neighbours, {area!r} must have a list; got {others!r}.")
        if len(lists) == 2 and not set(lists) & {one for own in lists.values() for one in own}:
            return _ends(pd.DataFrame({key: pd.Series(own) for key, own in lists.items()}))
        given = [(area, other) for area, others in lists.items() for other in (area, *others)]
    try:
        table = as_frame(given) if hasattr(given, "columns") else pd.DataFrame(given, dtype=object)
    except (TypeError, ValueError) as error:
        raise InputError(f"neighbours must be {_FORMS}, not {type(given).__name__}.") from error
    if weights := [name for name in table if str(name).lower() in ("weight", "weights")]:
        table, weight = table.drop(columns=weights).astype(object), table[weights[0]]
        table.iloc[np.flatnonzero(pd.to_numeric(weight, errors="coerce") == 0), -1] = None
    if table.shape[1] != 2:
        raise InputError(
            "A table of neighbours has two columns, with a pair of areas in each row. "
            f"This one has {table.shape[1]}: {listing(table.columns, 4)}."
        )
    table = table.astype(object).set_axis([0, 1], axis=1).dropna(how="all")
    filled = {k: table[k].where(table[k].notna(), table[1 - k]) for k in (0, 1)}
    return pd.DataFrame(filled), isinstance(lists, Mapping)


def _factor(labels: Any) -> Column:
    return Column.learn(pd.Series(labels, dtype=object), as_factor=True)


def places_in(factor: Column, labels: Any) -> Array:
    return factor.numbers(pd.Series(labels, dtype=object), new_levels=True)


def _as_in_table(fitted: Column, place: float, label: Any) -> Any:
    if place >= 0:
        return fitted.levels[int(place)]
    numbered = isinstance(fitted.levels[-1], int) and str(label).isdecimal()
    return int(label) if numbered else label


def _check_labels(name: str, fitted: tuple[Level, ...], labels: list[Any], listed: bool) -> None:
    """Pairs leave islands out. But beside areas without rows, a lone label may be a slip."""
    mapped, known = set(labels), set(fitted)
    if not (lacking := [level for level in fitted if level not in mapped]):
        return
    spare = [label for label in labels if label not in known]
    found = f"{len(lacking)} of the {len(fitted)} areas in {name!r} are not in neighbours"
    others, way_out = (
        listing(spare or labels, 4),
        "Give an island an empty list, or a pair with itself.",
    )
    if listed or spare or 2 * len(lacking) > len(fitted):
        raise InputError(
            f"{found}: {listing(lacking, 4)}. Its labels are such as {others}. Make the two "
            f"agree; libpysal numbers the rows unless it is given ids. {way_out}"
        )
    warn(f"{found}, so they count as islands: {listing(lacking, 4)}. {way_out}")
