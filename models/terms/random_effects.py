"""What the terms have in common that give each group, area or time an effect of its own."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosreg.models.basics.arrays import Array, Draws, Flags, Indices, Tensor
from cosreg.models.data.design import Design
from cosreg.models.terms.base import Columns, Indicators, Setting, Surroundings, Term

# For a standardised response. It allows differences down to a few hundredths of the spread.
_DEFAULT_TAU2 = (0.5, 0.002)
_LEAST_REPEATED = 0.2  # of the levels


@dataclass(frozen=True, kw_only=True)
class RandomEffects(Term):
    """Each row has one coefficient, whose prior variance is about tau2."""

    scale: str = ""
    """The name of the family's variance, if that multiplies tau2."""

    symbol = "alpha"

    @property
    @abstractmethod
    def size(self) -> int:
        """How many coefficients it has."""

    @property
    def orders(self) -> Array:
        return np.zeros(self.size)

    @property
    def dimension(self) -> str:
        return f"level_{self.name}"

    @property
    def grouping(self) -> str | None:
        """The input that labels the groups, if there are any."""
        return self.input

    @property
    def switch(self) -> str:
        """Rows whose inputs have this key are seen without the term."""
        return f"without {self.name}"

    @abstractmethod
    def levels(self, inputs: dict[str, Array]) -> Indices:
        """Each row's coefficient. Those that were not fitted have negative numbers."""

    def unseen(self, inputs: dict[str, Array]) -> Flags:
        """Whether each row's group is one that was not fitted."""
        return np.asarray(self.levels(inputs) < 0)

    def columns(self, inputs: dict[str, Array]) -> Columns:
        return Indicators(self.levels(inputs), self.multiplier(inputs))

    def outside(self, inputs: dict[str, Array], fitted: dict[str, Array]) -> None:
        """New levels have a distribution, so nothing is extrapolated."""

    def basis(self, inputs: dict[str, Array]) -> Array:
        members = self.levels(inputs)[:, None] == np.arange(self.size)
        return np.asarray(members * self.multiplier(inputs)[:, None])

    def evaluate(self, inputs: dict[str, Array], draws: Draws) -> Array:
        coefficients, multiplier = draws[self.coefficient_name], self.multiplier(inputs)
        if self.switch in inputs:
            return np.zeros((len(multiplier), len(coefficients)))
        values = coefficients.T[np.maximum(levels := self.levels(inputs), 0)]
        if (new := levels < 0).any():
            values[new] = self.new_effects({key: x[new] for key, x in inputs.items()}, draws)
        return values if (multiplier == 1).all() else values * multiplier[:, None]

    def new_effects(self, inputs: dict[str, Array], draws: Draws) -> Array:
        """Rows by draws, at levels that were not fitted. They are the same in every call."""
        levels, places = np.unique(self.levels(inputs), return_inverse=True)
        return np.array([self.new_effect(level, draws) for level in levels])[places]

    def new_effect(self, level: int, draws: Draws) -> Array:
        sd = np.sqrt(self.variance(draws))
        return np.asarray(sd * fixed_normals([-level], len(sd)))

    def variance(self, draws: Mapping[str, Any]) -> Any:
        return draws[self.tau2_name] * (draws[self.scale] if self.scale else 1)

    def effects(self, draws: Draws) -> Array:
        """Those of the levels, by draws."""
        return draws[self.coefficient_name].T

    def index(self, design: Design) -> pd.Index:
        """Their labels, as the table has them."""
        grouping = design.grouping(self.input)
        return pd.Index(grouping.levels, name=grouping.name)

    def spreads(self, draws: Draws) -> Draws:
        """What a summary shows in place of the hyperparameters."""
        return {}

    def for_pilot(self, unit: float) -> Term:
        return replace(self, tau2=default_tau2(unit), scaled=False, scale="")

    def graph_data(self, inputs: dict[str, Array]) -> dict[str, NDArray[Any]]:
        """New levels are numbered after the fitted ones."""
        levels = self.levels(inputs)
        levels[levels < 0] = self.size + pd.factorize(levels[levels < 0])[0]
        return {"index": levels}

    def add_to_graph(self, data: dict[str, Tensor], around: Surroundings) -> Tensor:
        precision = around.precision * self.multiplier(around.inputs) ** 2
        information = np.bincount(self.levels(around.inputs), precision, self.size)
        effects = self.add_coefficients(around, information.astype(float))[data["index"]]
        return effects * data["multiplier"] if "multiplier" in data else effects

    def add_new_to_graph(
        self, name: str, dimension: str, known: dict[str, Tensor], inputs: dict[str, Array]
    ) -> Tensor:
        """A variable for new levels, of which `inputs` has a row each. `known` are the others."""
        import pymc as pm

        return pm.Normal(name, 0, self.variance(known) ** 0.5, dims=dimension)


_Effects = TypeVar("_Effects", bound=RandomEffects)


def groupings_of(terms: Iterable[Term]) -> dict[str, RandomEffects]:
    """By the input that labels the groups, one of the terms that it serves."""
    return {own.grouping: own for own in terms if isinstance(own, RandomEffects) and own.grouping}


def default_tau2(unit: float) -> tuple[float, float]:
    return _DEFAULT_TAU2[0], _DEFAULT_TAU2[1] * unit**2


def fixed_normals(seed: list[int], count: int) -> Array:
    """They average zero, so that a single draw gives the mean."""
    normals = np.random.default_rng(seed).standard_normal(count)
    return np.asarray(normals - normals.mean())


def beside_noise(term: _Effects, setting: Setting, least: float) -> _Effects:
    """For a level to each row. tau2 is then relative to the noise's variance, from about `least`.

    Two vague variances would each prefer to vanish. This way the noise's sd has a flat prior.
    """
    if not setting.variance:
        return term
    name, typical = setting.variance
    return replace(term, tau2=(1.0, least * typical), scaled=True, scale=name)


def is_unrepeated(term: RandomEffects, setting: Setting) -> bool:
    """Whether too few levels have repeats to tell their effects from the noise.

    Copies of a number show no noise, but several trials do.
    """
    design, levels, weights = setting.design, term.levels(setting.inputs), setting.weights
    if design.formula.response and not setting.ranked:
        y = design.evaluate(design.formula.response, setting.frame)
        levels = np.unique(levels + 1j * y).real.astype(np.intp)
        weights = np.ones(len(levels))
    sizes = np.bincount(levels, np.where(weights % 1, 1, weights))
    return bool(np.mean(sizes[sizes > 0] > 1) < _LEAST_REPEATED)
