"""A Dask table, which is never gathered: only what its partitions add up to comes back."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import pandas as pd

from cosreg.models.basics.errors import CosregWarning, InputError, holding_warnings, warn
from cosreg.models.columns.frames import as_frame
from cosreg.models.columns.table import select

_Found = TypeVar("_Found")
_BRANCHES = 8


@dataclass(frozen=True, eq=False)
class DaskTable:
    frame: Any

    def __reduce__(self) -> Any:
        """A copy of a fit, as for a worker or a pickle, goes without the table."""
        return type(None), ()

    @property
    def header(self) -> pd.DataFrame:
        """No rows, but the columns' types."""
        return as_frame(pd.DataFrame({k: pd.Series(dtype=v) for k, v in self.frame.dtypes.items()}))

    def keep(self, names: Iterable[str]) -> "DaskTable":
        """So that no other column is read."""
        wanted = set(select(self.header, names))
        return DaskTable(self.frame[[name for name in self.frame.columns if str(name) in wanted]])

    def reduce(
        self,
        visit: Callable[[pd.DataFrame, int], _Found | None],
        combine: Callable[[_Found, _Found], _Found],
    ) -> _Found | None:
        """One pass. `visit` takes a partition that has rows, and its number.

        The results are combined in a fixed tree, so that not even rounding depends on the workers.
        """
        from dask import config
        from dask.delayed import delayed

        shared, merge = (delayed(each, pure=False, traverse=False) for each in (visit, combine))
        with config.set({"optimization.tune.active": False}):  # it fuses files, and so renumbers
            parts = enumerate(self.frame.to_delayed())
        nodes = [delayed(_visit)(shared, part, number) for number, part in parts]
        while len(nodes) > 1:
            starts = range(0, len(nodes), _BRANCHES)
            nodes = [delayed(_merge)(merge, *nodes[k : k + _BRANCHES]) for k in starts]
        with warnings.catch_warnings():  # which also undoes what threads do to the filters
            warnings.filterwarnings("ignore", "Sending large graph")
            found, messages = nodes[0].compute()
        if isinstance(found, InputError):
            raise found
        for message in messages:
            warn(message)
        return found  # type: ignore[no-any-return]

    def map(self, function: Callable[[pd.DataFrame], Any], example: Any) -> Any:
        """A lazy table of the function's results, which look like `example`."""
        from dask.delayed import delayed

        shared = delayed(function, pure=False, traverse=False)
        meta = example.iloc[:0].set_axis(self.frame._meta.index)  # noqa: SLF001
        return self.frame.map_partitions(_apply, shared, meta=meta)


def _apply(part: Any, function: Callable[[Any], Any]) -> Any:
    """No message can name the partition, which Dask renumbers for whatever is computed."""
    import distributed

    with holding_warnings() as messages:
        found = function(part)
    for message in messages:  # without their counts they are alike, so Python shows each once
        distributed.warn(re.sub(r"\d+ of \d+ rows", "Some rows", message), CosregWarning)
    return found


def _visit(visit: Callable[..., Any], part: Any, number: int) -> tuple[Any, list[str]]:
    """An error is a result, so that the first partition's is raised whichever is met first."""
    with holding_warnings() as messages:
        try:
            found = visit(as_frame(part), number) if len(part) else None
        except InputError as error:
            found = InputError(f"In partition {number}: {error}")
    return found, [f"In partition {number}: {message}" for message in messages[:1]]


def _merge(combine: Callable[..., Any], *results: tuple[Any, list[str]]) -> tuple[Any, list[str]]:
    found = [each for each, _ in results if each is not None]
    found = [each for each in found if isinstance(each, InputError)][:1] or found
    messages = [message for _, own in results for message in own]
    return reduce(combine, found) if found else None, messages[:1]
