"""What the families of a response with two values share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.arrays import Array
from cosreg.models.data.design import Design
from cosreg.models.data.table import Column
from cosreg.models.errors import InputError, listing
from cosreg.models.families.base import Family, Parameters, Typical

_ABSENT = ("0", "false", "no", "n", "f")


@dataclass(frozen=True)
class Binary(Family):
    event: str = "y = 1"

    beta_sd = 2.5
    has_units = False
    loss_name = "log loss"

    def describe(self) -> str:
        return f"probability that {self.event}"

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        """The event is the larger of two numbers, or the later of two levels."""
        distinct = np.unique(values)
        names = [column.spell(value) for value in distinct]
        if len(distinct) > 2:
            raise InputError(
                f"The {self.name} family needs a response with two values, but {column.name!r} has "
                f"{len(distinct)}: {listing(names)}. For counts of successes, give "
                'family="logit" and trials.'
            )
        if len(distinct) == 1 and names[0].lower() in _ABSENT:
            return replace(self, event=f"{column.name} is not {names[0]}"), 0 * values
        return replace(self, event=f"{column.name} = {names[-1]}"), 1.0 * (values == distinct[-1])

    def side(self, y: Array, row_scale: Array) -> Array:
        return 2 * y - 1

    def loss(self, y: Array, estimate: Array) -> Array:
        return -np.log(np.maximum(np.where(y == 1, estimate, 1 - estimate), 1e-16))

    def check_column(self, design: Design, frame: pd.DataFrame) -> None:
        """Any kind will do."""

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        return Typical(-float(np.average(offset, weights=weights)) + 0.0, 1.0)

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        return np.full(len(y), 0.4)

    def noise(self, at: Parameters) -> Any:
        from scipy import stats

        return stats.binom(1, self.estimate(at))

    def label(self, response: str) -> str:
        return "probability"

    def heading(self) -> str:
        return self.describe()

    def carry(self, y: Array, old: Array, new: Array) -> Array:
        return y
