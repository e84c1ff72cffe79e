"""What the families of a response with two values, or of successes in trials, share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.columns.table import Column
from cosreg.models.data.design import Design
from cosreg.models.likelihood.family import Family
from cosreg.models.likelihood.functions import betaln, exp, log1p, log_betainc

_ABSENT = ("0", "false", "no", "n", "f")


@dataclass(frozen=True)
class Binomial(Family):
    event: str = "y = 1"
    counted: bool = False
    """Whether the response counts successes. If not, it has any two values."""

    if_overdispersed = "Number the rows in a column, and add (1 | row) or give it as cluster=."

    @abstractmethod
    def log_chance(self, eta: Any) -> Any:
        """Of a success. That of a failure must be the same function of -eta."""

    def logp(self, y: Any, p: Any) -> Any:
        if not self.counted:
            return self.log_chance((2 * y - 1) * p.eta)
        choices = -betaln(y + 1, p.trials - y + 1) - log1p(p.trials)
        return choices + y * self.log_chance(p.eta) + (p.trials - y) * self.log_chance(-p.eta)

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        success, failure = exp(self.log_chance(p.eta)), exp(self.log_chance(-p.eta))
        return log_betainc(p.trials - y, y + 1, failure), log_betainc(y + 1, p.trials - y, success)

    def scipy(self, stats: Any, p: Any) -> Any:
        return stats.binom(np.asarray(p.trials, dtype=int), self.support.link.inverse(p.eta))

    def describe(self) -> str:
        return super().describe() if self.counted else f"probability that {self.event}"

    def label(self, response: str) -> str:
        return "probability"

    def heading(self) -> str:
        return self.describe()

    def check_column(self, design: Design, frame: pd.DataFrame) -> None:
        if self.counted:
            super().check_column(design, frame)

    def read_response(self, column: Column, values: Array, weights: Array) -> tuple[Family, Array]:
        """The event is the larger of two numbers, or the later of two levels."""
        if self.counted:
            return self, values
        distinct = np.unique(values)
        names = [column.spell(value) for value in distinct]
        if len(distinct) > 2:
            raise InputError(
                f"The {self.name} family needs a response with two values, but {column.name!r} has "
                f"{len(distinct)}: {listing(names)}. For counts of successes, give trials."
            )
        if len(distinct) == 1 and names[0].lower() in _ABSENT:
            return replace(self, event=f"{column.name} is not {names[0]}"), 0 * values
        return replace(self, event=f"{column.name} = {names[-1]}"), 1.0 * (values == distinct[-1])
