"""The data containers through which a graph reads its rows."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm
from numpy.typing import NDArray

from cosreg.models.basics.arrays import Tensor
from cosreg.models.data.covariates import Covariates
from cosreg.models.data.design import Design
from cosreg.models.predictor import Predictor
from cosreg.models.terms.base import Term


@dataclass(frozen=True, eq=False)
class Source:
    """What it takes to read a new table for one right-hand side, or for one regression."""

    design: Design
    predictors: tuple[Predictor, ...]
    fitted: Covariates
    dimension: str | None
    frame: pd.DataFrame | None = None
    """The fitted rows of an `additive_predictor`."""


@dataclass(frozen=True)
class NewTable:
    """A table, and what a source makes of it."""

    table: pd.DataFrame
    covariates: Covariates


@dataclass(frozen=True)
class Filling:
    """How a container is filled. It is kept in the container's tag, which copies keep too."""

    source: Source
    read: Callable[[NewTable], NDArray[Any]]
    term: Term | None
    prefix: str
    """What a named model puts before the names of the term's variables."""


@dataclass(frozen=True)
class Containers:
    """Makes the containers of one source. Without a source, the rows are constants."""

    source: Source | None = None
    reserved: Collection[str] = ()
    """Names that variables will take later."""

    def add(
        self,
        name: str,
        values: NDArray[Any],
        read: Callable[[NewTable], NDArray[Any]],
        term: Term | None = None,
    ) -> Tensor:
        if self.source is None:
            return values
        name += "_" * (name in self.reserved)
        graph, dims = pm.modelcontext(None), None
        if self.source.dimension:  # pm.do fails on a variable with only some dimensions named
            dims = (self.source.dimension, graph.name_for(f"{name}_column"))[: values.ndim]
            if values.ndim == 2:
                graph.add_coord(dims[1], range(values.shape[1]))
        container = pm.Data(name, values, dims=dims, shape=(None, *values.shape[1:]))
        container.tag.cosreg = Filling(self.source, read, term, container.name.removesuffix(name))
        return container


def fillings(graph: pm.Model) -> dict[Tensor, Filling]:
    return {data: data.tag.cosreg for data in graph.data_vars if hasattr(data.tag, "cosreg")}
