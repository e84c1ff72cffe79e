"""A shape as a linear term, its draws' principal components; and the way back to its parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Draws, Flags
from cosreg.models.regression import Regression
from cosreg.models.terms.base import Term
from cosreg.models.terms.shaped import Shaped
from cosreg.samplers.gaussian.newton import newton

_POINTS, _COMPONENTS = 200, 16
_STEPS, _NUDGE = 4, 1e-4
_AIM = 1.2  # beyond the wanted change, of which the constraint allows only a part
_DAMPING = 0.01  # of the wanted change; a shape that cannot follow it stays where it is


@dataclass(frozen=True, kw_only=True, eq=False)
class Components(Term):
    shape: Shaped
    points: Array
    curves: Array
    """Orthonormal columns, by point."""

    symbol = "component"

    @property
    def orders(self) -> Array:
        return np.zeros(self.curves.shape[1])

    def basis(self, inputs: dict[str, Array]) -> Array:
        columns = [np.interp(inputs[self.input], self.points, own) for own in self.curves.T]
        return np.asarray(np.column_stack(columns) * self.shape.multiplier(inputs)[:, None])

    def moved(self, draws: Draws, change: Array) -> Draws:
        """The shape's variables whose components are nearest to those of the draws plus `change`.

        Each draw takes damped Gauss-Newton steps, and keeps those that bring it nearer.
        """
        shape, names = self.shape, self.shape.scalar_names
        data = shape.graph_data(shape.inputs_at(self.points))
        columns, line = self.curves.T @ data["columns"], data.get("line", self.points) @ self.curves

        def components(p: Array) -> Array:
            values, slope = shape.coefficients(p[len(names) :], dict(zip(names, p, strict=False)))
            return np.asarray(columns @ values + (0 if slope is None else np.outer(line, slope)))

        p = np.vstack([*(draws[name] for name in names), draws[shape.coefficient_name].T])
        sd, (low, high) = p.std(axis=1, keepdims=True), shape.limits
        wanted = components(p) + _AIM * change.T
        damping = (_DAMPING * np.mean(np.sum(change**2, axis=1)) + 1e-300) * np.eye(len(wanted))
        start, step, miss = p, 0 * p, np.zeros(len(change))

        def aim() -> Array:
            nonlocal start, step, miss
            here = components(p)
            slopes = [components(p + _NUDGE * away[:, None]) - here for away in np.diag(sd[:, 0])]
            jacobian, gap = np.array(slopes).T / _NUDGE, (wanted - here).T[..., None]
            white = (jacobian.mT @ np.linalg.solve(jacobian @ jacobian.mT + damping, gap))[..., 0]
            start, step, miss = p, sd * white.T, np.sum(gap**2, axis=(1, 2))
            return np.asarray(white)

        def attempt(shares: Array) -> Flags:
            nonlocal p
            tried = start + shares * step
            tried[: len(names)] = tried[: len(names)].clip(low[:, None], high[:, None])
            nearer = np.sum((wanted - components(tried)) ** 2, axis=0) < miss
            p = np.where(nearer, tried, start)
            return np.asarray(nearer)

        newton(aim, attempt, _STEPS, tries=3)
        return dict(zip(names, p, strict=False)) | {shape.coefficient_name: p[len(names) :].T}


def as_components(regression: Regression, draws: Draws) -> tuple[Regression, Draws]:
    inputs, draws = regression.covariates.inputs, dict(draws)

    def linear(shape: Term) -> Term:
        if not isinstance(shape, Shaped):
            return shape
        rows = shape.multiplier(inputs) != 0
        levels = np.linspace(0, 1, _POINTS)
        points = robust.quantiles(inputs[shape.input][rows], regression.weights[rows], levels)
        points = np.union1d(points, np.linspace(points[0], points[-1], _COMPONENTS))
        values = shape.evaluate(shape.inputs_at(points), draws)
        curves = np.linalg.eigh(values @ values.T)[1][:, -_COMPONENTS:]
        named: dict[str, Any] = {"name": shape.name, "label": shape.label, "input": shape.input}
        term = Components(**named, tau2=(1, 1), shape=shape, points=points, curves=curves)
        draws[term.coefficient_name] = values.T @ curves
        return term

    return regression.with_terms(linear), draws
