"""(1 | group): an intercept for each group, alpha_g ~ N(0, tau2)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosreg.models.arrays import Array, Draws, Flags, Indices, Tensor
from cosreg.models.data.formula import GROUP, Call
from cosreg.models.errors import InputError
from cosreg.models.terms.base import Columns, Indicators, Setting, Surroundings, Term, spelled

# For a standardised response. It allows group differences down to a few hundredths of the spread.
_DEFAULT_TAU2 = (0.5, 0.002)
POPULATION = -1
"""As a row's level: no group's effect at all. Levels not seen in fitting are lower still."""


@dataclass(frozen=True, kw_only=True)
class Group(Term):
    groups: tuple[str, ...]

    symbol = "alpha"

    @property
    def dimension(self) -> str:
        return f"level_{self.name}"

    @property
    def orders(self) -> Array:
        return np.zeros(len(self.groups))

    @property
    def coordinates(self) -> list[str]:
        return list(self.groups)

    def levels(self, inputs: dict[str, Array]) -> Indices:
        return inputs[self.input].astype(np.intp)

    def columns(self, inputs: dict[str, Array]) -> Columns:
        return Indicators(self.levels(inputs))

    def unseen(self, inputs: dict[str, Array]) -> Flags:
        """Whether each row's group is one that was not fitted."""
        return np.asarray(self.levels(inputs) < POPULATION)

    def basis(self, inputs: dict[str, Array]) -> Array:
        return np.asarray(self.levels(inputs)[:, None] == np.arange(len(self.groups)), dtype=float)

    def evaluate(self, inputs: dict[str, Array], draws: Draws) -> Array:
        """A new group's effect is drawn from the population, the same in every call."""
        levels, sd = self.levels(inputs), np.sqrt(draws[self.tau2_name])
        values = draws[self.coefficient_name].T[np.maximum(levels, 0)]
        values[levels == POPULATION] = 0
        for level in np.unique(levels[levels < POPULATION]):
            effect = sd * np.random.default_rng(-level).standard_normal(len(sd))
            values[levels == level] = effect - effect.mean()
        return values

    def for_pilot(self, unit: float) -> Term:
        return replace(self, tau2=(_DEFAULT_TAU2[0], _DEFAULT_TAU2[1] * unit**2))

    def describe(self) -> str:
        return f"{len(self.groups):,} groups"

    def graph_data(self, inputs: dict[str, Array]) -> dict[str, NDArray[Any]]:
        """New groups are numbered after the fitted ones."""
        levels, unseen = self.levels(inputs), self.unseen(inputs)
        levels[unseen] = len(self.groups) + pd.factorize(levels[unseen])[0]
        return {"index": levels}

    def add_to_graph(self, data: dict[str, Tensor], around: Surroundings) -> Tensor:
        information = np.bincount(self.levels(around.inputs), around.precision).astype(float)
        return self.add_coefficients(around, information)[data["index"]]


@spelled(GROUP)
def group_terms(call: Call, setting: Setting) -> list[Term]:
    formula, column = setting.design.formula, setting.design.columns[call.argument]
    if len(column.levels) < 2:
        raise InputError(
            f"Column {column.name!r} has only one group; leave (1 | {column.name}) out."
        )
    smoothed = [formula.spell(other.argument) for other in formula.calls if other.function != GROUP]
    group = Group(
        name=column.name.replace("/", "|") + ("_group" if column.name in smoothed else ""),
        label=f"(1 | {column.name})",
        input=call.argument,
        tau2=_DEFAULT_TAU2,
        gamma_rate=None,
        groups=tuple(map(str, column.levels)),
    )
    return [group.for_pilot(setting.unit)]
