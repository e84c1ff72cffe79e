"""What cosreg has put into a PyMC model, kept so that its step methods can find it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosreg.models.basics.arrays import Array, Tensor
from cosreg.models.regression import Regression


@dataclass
class Record:
    """The regression that a graph was built from, if any, with its variables."""

    regression: Regression | None = None
    observed: Tensor | None = None
    variables: list[Tensor] = field(default_factory=list)
    data: dict[Tensor, Array] = field(default_factory=dict)
    transforms: dict[Tensor, Any] = field(default_factory=dict)

    def keep(self, graph: Any, regression: Regression, observed: Tensor) -> None:
        """Note that the graph, as it now stands, is this regression."""
        self.regression, self.observed, self.variables = regression, observed, list(graph.free_RVs)
        self.data = {container: container.get_value() for container in graph.data_vars}
        self.transforms = {rv: graph.rvs_to_transforms[rv] for rv in self.variables}

    def is_unchanged(self, graph: Any) -> bool:
        """Whether the regression's containers and transforms are as they were."""
        return all(
            np.array_equal(container.get_value(borrow=True), values)
            for container, values in self.data.items()
        ) and all(graph.rvs_to_transforms[rv] is kept for rv, kept in self.transforms.items())


def record_of(graph: Any) -> Record:
    """A copy of a model starts with an empty record, since it may have been changed."""
    record: Record = vars(graph.root).setdefault("_cosreg_record", Record())
    return record
