"""The bridge between PyMC's point, which holds transformed values, and the kernels' state."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from cosreg.models.arrays import Array, Draws, Tensor
from cosreg.samplers.kernels.coefficients import fill_prior_sd
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.layout import Layout, lay_out
from cosreg.samplers.steps.conjugacy import find_conjugate

LATENT = "latent"


class Adapter:
    """Reads and writes the variables of a PyMC model that the Gibbs updates own."""

    def __init__(self, graph: pm.Model) -> None:
        conjugate = find_conjugate(graph)
        regression = conjugate.regression
        self._layout = lay_out(
            regression, None if conjugate.latent is None else regression.latent_rows()
        )
        self._surroundings = conjugate.surroundings
        variables = dict(conjugate.variables)
        if conjugate.latent is not None:
            variables[LATENT] = conjugate.latent
        self.values = {name: graph.rvs_to_values[rv] for name, rv in variables.items()}
        self._transforms = {name: graph.rvs_to_transforms[rv] for name, rv in variables.items()}
        self.likelihood = self._layout.likelihood()
        self.self_contained = conjugate.surroundings is None

    def layout(self, point: Draws | None = None) -> Layout:
        """The regression, given the point's values of the variables that others own."""
        layout = self._layout
        if point is None or self._surroundings is None:
            return layout
        offset, row_scale = (values[layout.origin] for values in self._surroundings(point))
        rows = layout.rows._replace(offset=offset, weight=layout.rows.weight / row_scale)
        return replace(layout, rows=rows)

    def prior_sd(self, state: State) -> Array:
        sd = np.empty(len(state.coefficients))
        fill_prior_sd(self._layout.prior, state, sd)
        return sd

    def read(self, point: Draws) -> State:
        state = self._layout.new_state()
        for name, logarithm, place in self._positives(state):
            value = point[self.values[name].name]
            place[:] = value if logarithm else np.exp(value)
        for name, span, width in self._coefficients(state):
            state.coefficients[span] = point[self.values[name].name] * width
        return state

    def write(self, point: Draws, state: State) -> Draws:
        """A copy of the point, in the same order, at `state`."""
        point = dict(point)
        for name, logarithm, place in self._positives(state):
            point[self.values[name].name] = np.array(place[0] if logarithm else np.log(place[0]))
        for name, span, width in self._coefficients(state):
            point[self.values[name].name] = state.coefficients[span] / width
        return point

    def read_latent(self, point: Draws) -> Array:
        value = point[self.values[LATENT].name][self._layout.order]
        return np.exp(value) if self._transforms[LATENT] else value

    def write_latent(self, point: Draws, latent: Array) -> Draws:
        value = np.empty(len(latent))
        value[self._layout.order] = np.log(latent) if self._transforms[LATENT] else latent
        return {**point, self.values[LATENT].name: value}

    def _positives(self, state: State) -> list[tuple[str, bool, Array]]:
        """Each positive variable, whether the state holds its logarithm, and where."""
        found = [(self._layout.regression.family.scale.name, False, state.scale)]
        for index, term in enumerate(self._layout.terms):
            found.append((term.tau2_name, True, state.smoothness[index, :1]))
            found.append((term.gamma_name, True, state.smoothness[index, 1:]))
        return [entry for entry in found if entry[0] in self.values]

    def _coefficients(self, state: State) -> list[tuple[str, slice, Array]]:
        """Each vector of coefficients, its place, and what its value must be multiplied by."""
        layout, sd = self._layout, self.prior_sd(state)
        found = []
        if "beta" in self.values:
            found.append(("beta", layout.span(-1), 1 / self._transforms["beta"].stretch))
        for index, term in enumerate(layout.terms):
            name, span = term.coefficient_name, layout.span(index)
            found.append((name, span, self._transforms[name].width(sd[span])))
        return found


class GibbsStep(BlockedStep):  # type: ignore[misc]
    """A step method that updates some of an adapter's variables. `gibbs_steps` makes them."""

    # PyMC misplaces the statistics of later steps if one step has none.
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"sweeps": (np.int64, [])}
    sweeps = 1

    def __init__(
        self,
        vars: list[Tensor],
        *,
        adapter: Adapter,
        model: pm.Model | None = None,
        rng: np.random.Generator | int | None = None,
        blocked: bool = True,
    ) -> None:
        self.vars = list(vars)
        self.var_names = [variable.name for variable in self.vars]
        self.adapter = adapter
        self.rng = np.random.default_rng(rng)

    @classmethod
    def of(cls, graph: pm.Model, adapter: Adapter, names: Iterable[str]) -> "GibbsStep":
        return cls([adapter.values[name] for name in names], adapter=adapter, model=graph)

    def step(self, point: Draws) -> tuple[Draws, list[dict[str, Any]]]:
        layout, state = self.adapter.layout(point), self.adapter.read(point)
        self.update(layout, state, point)
        return self.adapter.write(point, state), [{"sweeps": self.sweeps}]

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        """Change `state` in place."""
        raise NotImplementedError
