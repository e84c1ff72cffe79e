"""A regression with shapes, laid out as one that is linear in each shape's values at its points."""

import copy
from dataclasses import dataclass, field, fields, replace

import numpy as np

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.compiled.indirect import address_of
from cosreg.models.priors.prior import Power, Prior
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.shaped import Shaped
from cosreg.models.terms.turning import BENDS, Turning
from cosreg.samplers.shapes.curves import (
    SHAPE,
    Curves,
    fill_each,
    fill_gradient,
    fill_values,
)
from cosreg.samplers.shapes.mapping import Map
from cosreg.samplers.target.layout import Arrays, Layout, lay_out
from cosreg.samplers.target.priors import STANDARD, prior_table
from cosreg.samplers.target.problem import PriorTable, State
from cosreg.samplers.target.sums import Sums, new_sums


@dataclass(frozen=True, kw_only=True)
class _Unshaped(Term):
    """The scalars, theta, the values and any line. Its prior serves only for a first fit."""

    shaped: Shaped

    @property
    def idle(self) -> int:
        return len(self.shaped.scalar_names) + self.shaped.size

    @property
    def orders(self) -> Array:
        return np.zeros(self.idle + len(self.shaped.at_points) + bool(self.shaped.slope_name))

    def basis(self, inputs: dict[str, Array]) -> Array:
        zeros = np.zeros((len(inputs[self.input]), self.idle))
        return np.column_stack([zeros, *self.shaped.graph_data(inputs).values()])


def _unshaped(term: Term) -> Term:
    if not isinstance(term, Shaped):
        return term
    tau2 = 2.0, 20 * term.typical**4
    return _Unshaped(name=term.name, label=term.label, input=term.input, tau2=tau2, shaped=term)


def _parameter_prior(term: Term) -> Prior:
    """A shape's scalars come before its theta."""
    if not isinstance(term, Shaped):
        return term.prior
    count, (gamma,) = len(term.scalar_names), term.prior.gammas
    gammas = (gamma._replace(orders=np.r_[np.zeros(count), gamma.orders]),)
    variance = Power(np.repeat([STANDARD, 1], [count, term.size]))
    return Prior(count + term.size, term.prior.tau2, gammas=gammas, variance=variance)


@dataclass(frozen=True)
class ShapedLayout(Layout):
    linear: Layout
    """The same arrays, with the shapes' values set free."""
    curves: Curves
    parameter_prior: PriorTable
    metric: Sums = field(default_factory=new_sums)
    gram: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """As in a `Map`. Tuning fits these two."""

    @property
    def shapes(self) -> list[Shaped]:
        return [term for term in self.terms if isinstance(term, Shaped)]

    def expand(self, points: Array) -> tuple[Array, Array, Array]:
        """For each row of parameters: the coefficients, the extra energy and each shape's wall."""
        c, energies = np.zeros((len(points), self.cells.size)), np.zeros(len(points))
        walls = np.zeros((len(points), len(self.shapes)))
        fill_each(self.curves, np.ascontiguousarray(points), c, energies, walls)
        return c, energies, walls

    def name(self, state: State) -> Draws:
        from scipy.special import ndtr

        draws, p = self.linear.name(state), state.coefficients[..., self.curves.stored]
        for term, shape in zip(self.shapes, self.curves.shapes, strict=True):
            draws[term.coefficient_name] = p[..., shape.theta : shape.theta + term.size]
            draws[term.prior.gammas[0].name] = np.exp(state.hyper[..., self.terms.index(term), 1])
            draws[term.constant_name] = np.abs(shape.spread * p[..., shape.constant])
            if term.slope_name:
                raised = shape.knee * np.logaddexp(0, p[..., shape.slope])
                draws[term.slope_name] = shape.slope_sd * raised ** (1 / shape.power)
            if isinstance(term, Turning):
                low, high = term.bounds
                draws[term.omega_name] = low + (high - low) * ndtr(p[..., shape.omega])
                bends = [shape.lean_sd * p[..., shape.lean]]
                for side in shape.before, shape.after:
                    bends.append(shape.least_log_psi + shape.log_psi_span * ndtr(p[..., side]))
                draws |= zip(term.bend_names, bends, strict=False)
        return {name: draws[name] for name in self.regression.variables}


def map_of(layout: Arrays) -> Map | None:
    """With scratch space of its own. It holds in this process only."""
    if not isinstance(layout, ShapedLayout):
        return None
    curves = copy.deepcopy(layout.curves)
    p, (c, slopes) = np.zeros(len(curves.stored)), np.zeros((2, layout.cells.size))
    kernels = address_of(fill_values, curves, p, c), address_of(fill_gradient, curves, p, c, c)
    prior = layout.parameter_prior._replace(spread=layout.parameter_prior.spread.copy())
    places = curves.stored, np.searchsorted(curves.stored, layout.local)
    return Map(*kernels, curves, *places, prior, layout.metric, layout.gram, p, c, slopes)


def lay_out_shapes(regression: Regression) -> ShapedLayout:
    linear = lay_out(regression.with_terms(_unshaped))
    terms = tuple(term.shaped if isinstance(term, _Unshaped) else term for term in linear.terms)
    starts, is_parameter = linear.prior.bounds, np.ones(linear.cells.size, dtype=bool)
    records = []
    for index, term in enumerate(terms):
        if isinstance(term, Shaped):
            values = starts[index] + len(term.scalar_names) + term.size
            is_parameter[values : starts[index + 1]] = False
            records.append(_record(term, is_parameter[: starts[index]].sum(), values))
    stored, shapes = np.flatnonzero(is_parameter), [t for t in terms if isinstance(t, Shaped)]
    priors = {term.coefficient_name: _parameter_prior(term) for term in terms}
    beta, levels = regression.beta_prior, linear.cells.size - linear.cells.dense
    prior = prior_table(beta.mean, priors, levels, beta.scaled, regression.scale_prior)
    turning = [term if isinstance(term, Turning) else None for term in shapes]
    flat = np.zeros(max(len(term.at_points) for term in shapes))
    curves = Curves(
        stored=stored,
        shapes=np.rec.array(records, SHAPE),
        at_points=_padded([term.at_points.T for term in shapes]),
        at_nodes=_padded([term.at_nodes.T for term in shapes]),
        shares=_padded([term.shares if term else flat for term in turning]),
        areas=_padded([term.areas if term else flat for term in turning]),
        work=_padded([np.ones((6, max(len(t.at_points), len(t.at_nodes)))) for t in shapes]),
    )
    named = replace(linear, regression=regression, terms=terms)
    arrays = {part.name: getattr(named, part.name) for part in fields(Layout)}
    return ShapedLayout(**arrays, linear=linear, curves=curves, parameter_prior=prior)


def _record(term: Shaped, first: int, values: int) -> tuple[float, ...]:
    """Its parameters start at `first` in p, and its values at `values` in c."""
    theta, turning = first + len(term.scalar_names), isinstance(term, Turning)
    at = {name: place for place, name in enumerate(term.scalar_names, first)}
    scalars = [at.get(f"{v}_{term.name}", 0) for v in ("slope", "omega", *BENDS)]
    bends = 0.0, 0.0, 0.0
    if isinstance(term, Turning):
        bends = term.lean_sd, np.log(term.psi_range[0]), np.ptp(np.log(term.psi_range))
    sizes = term.size, len(term.at_points), len(term.at_nodes)
    places = first, *scalars, theta, values, values + len(term.at_points)
    power, knee, sign = 2 if turning else 1, 1, -1 if term.slope_name else 1
    return *places, *sizes, *term.scalar_priors, power, knee, sign, *bends, 0, 0, 0, 0


def _padded(parts: list[Array]) -> Array:
    whole = np.zeros((len(parts), *np.max([part.shape for part in parts], axis=0)))
    for index, part in enumerate(parts):
        whole[index][tuple(map(slice, part.shape))] = part
    return whole
