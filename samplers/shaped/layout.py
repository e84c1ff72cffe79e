"""A regression with shapes, laid out as one that is linear in each shape's values at its points.

A shape's own parameters are kept among the coefficients too, with columns of zeros. So the moves
of the scale and the groups, and the storing of draws, need not know of shapes.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from cosreg.models.arrays import Array, Draws
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.shaped import Shaped
from cosreg.models.terms.turning import PSI, Turning
from cosreg.samplers.kernels.problem import Hyperparameters, State
from cosreg.samplers.layout import Layout, lay_out, term_priors
from cosreg.samplers.shaped.curves import Curves, expand_each


@dataclass(frozen=True, kw_only=True)
class _Unshaped(Term):
    """The scalars, theta, the values and any slope. Its prior serves only for a first fit."""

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
    return _Unshaped(
        name=term.name,
        label=term.label,
        input=term.input,
        tau2=(2.0, 20 * term.typical**4),
        gamma_rate=None,
        shaped=term,
    )


@dataclass(frozen=True)
class ShapedLayout(Layout):
    linear: Layout
    """The same arrays, with the shapes' values set free."""
    curves: Curves
    parameter_prior: Hyperparameters
    """The scalars follow b, with a normal prior that only steers proposals."""

    @property
    def shapes(self) -> list[Shaped]:
        return [term for term in self.terms if isinstance(term, Shaped)]

    def new_work(self) -> Array:
        widest = max(int(self.curves.sizes.max()), 6)
        return np.zeros((len(self.curves.places), 5, widest))

    def expand(self, points: Array) -> tuple[Array, Array]:
        """The coefficients and extras of `expand_each`."""
        c = np.zeros((len(points), self.cells.size))
        extras = np.zeros((len(points), 1 + len(self.curves.places)))
        expand_each(self.curves, np.ascontiguousarray(points), self.new_work(), c, extras)
        return c, extras

    def name(self, state: State) -> Draws:
        from scipy.special import ndtr

        draws, p = {}, state.coefficients[..., self.curves.stored]
        for term, place, knee in zip(
            self.shapes, self.curves.places, self.curves.knee, strict=True
        ):
            index, priors = self.terms.index(term), term.scalar_priors
            draws[term.coefficient_name] = p[..., place[3] : place[3] + term.size]
            draws[term.gamma_names[0]] = np.exp(state.smoothness[..., index, 1])
            draws[term.constant_name] = np.abs(priors.spread * p[..., place[0]])
            if term.slope_name:
                raised = knee * np.logaddexp(0, p[..., place[1]])
                draws[term.slope_name] = priors.slope * raised ** (1 if place[2] < 0 else 0.5)
            if isinstance(term, Turning):
                low, high = term.bounds
                draws[term.omega_name] = low + (high - low) * ndtr(p[..., place[2]])
        draws = self.linear.name(state) | draws
        return {name: draws[name] for name in self.regression.variables}


def lay_out_shapes(regression: Regression) -> ShapedLayout:
    linear = lay_out(regression.with_terms(_unshaped))
    terms = [own.shaped if isinstance(own, _Unshaped) else own for own in linear.terms]
    shapes = {index: term for index, term in enumerate(terms) if isinstance(term, Shaped)}
    starts, first = linear.prior.bounds, int(linear.prior.bounds[0])
    scalars = [starts[i] + k for i, term in shapes.items() for k in range(len(term.scalar_names))]
    stored, bounds = [*range(first), *scalars], [first + len(scalars)]
    for index, term in enumerate(terms):
        skipped = len(shapes[index].scalar_names) if index in shapes else 0
        stored += list(starts[index] + skipped + np.arange(len(term.orders)))
        bounds.append(len(stored))
    plain, places = np.ones(len(stored)), []
    for index, term in shapes.items():
        count = len(term.scalar_names)
        slope = first + 1 if term.slope_name else -1
        omega = first + count - 1 if isinstance(term, Turning) else -1
        places.append((first, slope, omega, bounds[index], starts[index] + count + term.size))
        plain[first : first + count] = plain[bounds[index] : bounds[index + 1]] = 0
        first += count
    own = list(shapes.values())
    turning = [term if isinstance(term, Turning) else None for term in own]
    sizes = np.array([(t.size, len(t.at_points), len(t.at_nodes)) for t in own], dtype=np.intp)
    none = np.zeros(sizes.max())
    curves = Curves(
        stored=np.array(stored, dtype=np.intp),
        plain=plain,
        places=np.array(places, dtype=np.intp),
        sizes=sizes,
        priors=np.array([term.scalar_priors for term in own]),
        knee=np.ones(len(own)),
        at_points=_padded([term.at_points.T for term in own]),
        at_nodes=_padded([term.at_nodes.T for term in own]),
        growth=_padded([np.exp(PSI * term.shares) if term else none for term in turning]),
        areas=_padded([term.areas if term else none for term in turning]),
    )
    smoothness = term_priors(terms, np.array(bounds, dtype=np.intp))
    prior = linear.prior._replace(
        mean=linear.prior.mean[stored],
        **{name: getattr(smoothness, name) for name in ("order", "free", "bounds", "smoothness")},
    )
    named = replace(linear, regression=regression, terms=tuple(terms))
    arrays = {field.name: getattr(named, field.name) for field in fields(Layout)}
    return ShapedLayout(**arrays, linear=linear, curves=curves, parameter_prior=prior)


def _padded(parts: list[Array]) -> Array:
    whole = np.zeros((len(parts), *np.max([part.shape for part in parts], axis=0)))
    for index, part in enumerate(parts):
        whole[index][tuple(map(slice, part.shape))] = part
    return whole
