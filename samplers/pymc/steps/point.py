"""A PyMC model as a regression, and the base of the step methods that update one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from cosreg.models.basics.arrays import Array, Draws, Tensor
from cosreg.models.basics.errors import InputError
from cosreg.models.graphs.record import record_of
from cosreg.samplers.gaussian.prior import prior_sd
from cosreg.samplers.mcmc.starts import dispersed_start
from cosreg.samplers.pymc.structure.conjugacy import Embedded, Recognised
from cosreg.samplers.pymc.structure.factors import outline
from cosreg.samplers.pymc.structure.ownership import Block
from cosreg.samplers.pymc.structure.values import Values, containers
from cosreg.samplers.target.layout import Layout, lay_out
from cosreg.samplers.target.problem import State


class Adapter:
    """Reads and writes the kernels' state. `found` is None for the whole of `Model.to_pymc`."""

    def __init__(
        self,
        graph: pm.Model,
        blocks: list[Block],
        found: Recognised | None,
        point: Draws,
        textbook: bool,
    ) -> None:
        record = record_of(graph)
        blocks = sorted(found.blocks if found else blocks, key=lambda block: bool(block.term))
        if found:
            scale, self._power, _ = found.scale or (None, 1, None)
            latent = found.likelihood.latent
        else:
            assert record.regression
            named, self._power = {variable.name: variable for variable in record.variables}, 1
            scale = named.get(record.regression.family.scale.name)
            latent = named.get(record.regression.latent_name)
            order = [term.coefficient_name for term in record.regression.terms]
            blocks.sort(key=lambda block: order.index(block.variable.name) if block.term else -1)
        positives = [rv for block in blocks for rv in block.smoothness.values()]
        self._values = Values(graph, blocks, positives + ([] if scale is None else [scale]))
        self._embedded = Embedded(graph, blocks, self._values, found) if found else None
        self._regression, self._latents = record.regression, textbook or latent is not None
        self._taken = [list(block.smoothness) for block in blocks if block.term]

        value = graph.rvs_to_values.get
        self.variables = self._values.variables
        self.scale = value(scale)
        self.latent = value(latent)
        self.linear = [value(block.variable) for block in blocks if not block.term]
        self._by_term = [
            {place: value(rv) for place, rv in ({-1: block.variable} | block.smoothness).items()}
            for block in blocks
            if block.term
        ]
        self._positive_latent = latent is not None and graph.rvs_to_transforms[latent] is not None
        observed = [*graph.observed_RVs, *map(value, graph.observed_RVs)]
        self._data = self._embedded.data if self._embedded else containers(observed)
        self._lay_out(point)

    @property
    def self_contained(self) -> bool:
        return not self._embedded or self._embedded.self_contained

    @property
    def fixed_rows(self) -> bool:
        """Whether other steps change nothing but, at most, one scale for all rows."""
        return not self._embedded or (self._embedded.one_offset and self._embedded.one_scale)

    @property
    def scale_varies(self) -> bool:
        """Whether the scale is not 1, although the regression does not estimate it."""
        return bool(self._embedded) and self.scale is None

    def _lay_out(self, point: Draws) -> None:
        regression, unit = (
            self._embedded.regression(point) if self._embedded else (self._regression, 1.0)
        )
        assert regression
        self._layout = layout = lay_out(
            regression, regression.latent_rows() if self._latents else None
        )
        self._unit, self._seen = unit, [np.array(data.get_value()) for data in self._data]
        # The kernels order the terms in their own way.
        places = [
            next(k for k, other in enumerate(layout.terms) if other is term)
            for term in regression.terms
        ]
        self._coefficients = np.r_[tuple(map(layout.span, [-1, *places]))]
        pairs = zip(places, self._taken, strict=True)
        self._smoothness = [(place, j) for place, taken in pairs for j in taken]
        self.terms = [self._by_term[places.index(k)] for k in range(len(places))]
        """By the layout's terms: the value variables, at -1 for the coefficients and 0 for tau2."""

    def refresh(self, point: Draws) -> None:
        """Follow any change of the model's data containers."""
        if not all(map(np.array_equal, self._seen, (data.get_value() for data in self._data))):
            if not self._embedded:
                raise InputError("The model's data has changed. Call gibbs_steps again.")
            self._lay_out(point)

    def at(self, point: Draws) -> tuple[Layout, State]:
        """The regression given the variables that others own, and the state."""
        layout, state = self._layout, self._layout.new_state()
        b, logs = self._values.read(point)
        state.coefficients[self._coefficients] = b / self._unit
        for place, value in zip(self._smoothness, logs, strict=False):
            state.hyper[place] = value
        if self.scale is not None:
            state.scale[0] = np.exp(self._power * logs[-1])
        if self._embedded and not (self.self_contained and self.scale is not None):
            offset, scale = self._embedded.surroundings(point)
            rows = layout.rows
            if not self._embedded.one_offset:
                rows = rows._replace(known=offset[layout.origin][None])
            if not self._embedded.one_scale:
                scales = np.broadcast_to(scale, len(rows.y))[layout.origin]
                rows = rows._replace(weight=rows.weight / scales)
            elif self.scale is None:
                state.scale[:] = scale.ravel()
            layout = layout if rows is layout.rows else replace(layout, rows=rows)
        return layout, state

    def layout(self) -> Layout:
        return self._layout

    def prior(self, point: Draws, state: State) -> tuple[Array, Array]:
        """The mean and sd of each of the state's coefficients."""
        mean, sd = self._layout.prior.mean.copy(), prior_sd(self._layout.prior, state)
        if self._embedded and self._embedded.priors.names:
            mean[self._coefficients], factor = np.divide(self._embedded.priors(point), self._unit)
            sd[self._coefficients] *= factor
        return mean, sd

    def write(self, point: Draws, state: State) -> Draws:
        logs = [state.hyper[place] for place in self._smoothness]
        logs.append(self._power * np.log(state.scale[0]))
        b = state.coefficients[self._coefficients] * self._unit
        return self._values.write(point, b, np.array(logs))

    def latents(self, rng: np.random.Generator, point: Draws) -> Array:
        """By the layout's rows. If the graph holds none, they are drawn for one use."""
        if self.latent is None:
            return self._draw_latents(rng, point)
        value = point[self.latent.name][self._layout.order]
        return np.exp(value) if self._positive_latent else value

    def _draw_latents(self, rng: np.random.Generator, point: Draws) -> Array:
        layout, state = self.at(point)
        rows, family = layout.rows, layout.regression.mixture
        assert family
        eta = rows.offset + layout.fitted(state.coefficients)[0]
        latent, spare = np.empty((2, len(eta)))
        given = rows.y, eta, rows.weight, state.scale[0], family.constant
        family.draw_latents(rng, *given, latent, spare)
        return np.asarray(latent)

    def redraw(self, rng: np.random.Generator, point: Draws) -> Draws:
        """With new latents."""
        latent = np.empty(len(self._layout.order))
        latent[self._layout.order] = self._draw_latents(rng, point)
        return {**point, self.latent.name: np.log(latent) if self._positive_latent else latent}


class Step(BlockedStep):  # type: ignore[misc]
    """What cosreg's step methods share. `gibbs_steps` makes them."""

    # PyMC gives each chain a new generator, and that alone marks a chain's start on every path.
    _started_with: object = None
    _tuned_with: object = None

    def __init__(
        self,
        vars: list[Tensor],
        *,
        adapter: Any,
        default: Draws | None = None,
        model: pm.Model | None = None,
        rng: np.random.Generator | int | None = None,
        blocked: bool = True,
    ) -> None:
        self.vars = list(vars)
        self.var_names = [variable.name for variable in self.vars]
        self.adapter, self._default = adapter, default
        self.rng = np.random.default_rng(rng)
        self._graph = pm.modelcontext(model)
        self._outline = outline(self._graph)
        # PyMC misplaces the statistics of later steps if one step has none.
        self.statistics: dict[str, Any] = {"sweeps": 1} | dict.fromkeys(self.rates(), np.nan)
        self.stats_dtypes = [{name: type(value) for name, value in self.statistics.items()}]
        self.stats_dtypes_shapes = {name: (kind, ()) for name, kind in self.stats_dtypes[0].items()}

    def rates(self) -> list[str]:
        """The names of the acceptance rates that it keeps in `statistics`."""
        return []

    @property
    def tuning(self) -> bool:
        return self._tuned_with is not self.rng

    def stop_tuning(self) -> None:
        self._tuned_with = self.rng

    def step(self, point: Draws) -> tuple[Draws, list[dict[str, Any]]]:
        if self._started_with is not self.rng:
            default, names = self._default, [variable.name for variable in self.adapter.variables]
            resized = default and any(np.shape(point[n]) != np.shape(default[n]) for n in names)
            if resized or outline(self._graph) != self._outline:
                raise InputError("The model has changed. Call gibbs_steps again.")
            self._started_with = self.rng
            at_default = default and all(np.array_equal(point[n], default[n]) for n in names)
            point = self.start(point, bool(at_default))
        return self.advance(point), [dict(self.statistics)]

    def start(self, point: Draws, disperse: bool) -> Draws:
        """PyMC starts all chains at one point, unless the user has given others."""
        return point

    def advance(self, point: Draws) -> Draws:
        raise NotImplementedError


class GibbsStep(Step):
    """A step method that updates some of a regression's variables."""

    adapter: Adapter

    def start(self, point: Draws, disperse: bool) -> Draws:
        self.adapter.refresh(point)
        if not disperse:
            return point
        return self.adapter.write(point, dispersed_start(self.rng, self.adapter.layout()))

    def advance(self, point: Draws) -> Draws:
        layout, state = self.adapter.at(point)
        self.update(layout, state, point)
        return self.adapter.write(point, state)

    def update(self, layout: Layout, state: State, point: Draws) -> None:
        """Change `state` in place."""
        raise NotImplementedError
