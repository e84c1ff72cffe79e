"""s(x, shape=...): a curve whose slope or curvature is a square (Lenk and Choi 2017)."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Draws, Tensor
from cosreg.models.terms.base import Surroundings, Term
from cosreg.models.terms.smooth import Smooth

# For a standardised response, and a square that is a slope. A curvature is ten times as large.
# They favour a smooth Z: the data says little of its detail, which would only add lesser modes.
SHAPED_TAU2 = (2.0, 5.0)
SHAPED_GAMMA_RATE = 0.5
_EDGE = 0.1  # how far Z may dip below zero, over its typical size


class Shape(NamedTuple):
    integrals: int
    sign: int
    monotone: bool
    reflected: bool = False
    """Whether to integrate from the right-hand end."""
    turning: bool = False
    """Whether the square changes its sign at some point."""


class ScalarPriors(NamedTuple):
    spread: float
    edge: float
    """The sds of Z's lowest value above zero and below it."""
    slope: float
    """The sd of a pair's half-normal slope."""


SHAPES = {
    "increasing": Shape(1, 1, monotone=True),
    "decreasing": Shape(1, -1, monotone=True),
    "convex": Shape(2, 1, monotone=False),
    "concave": Shape(2, -1, monotone=False),
    "increasing-convex": Shape(2, 1, monotone=True),
    "decreasing-concave": Shape(2, -1, monotone=True),
    "decreasing-convex": Shape(2, 1, monotone=True, reflected=True),
    "increasing-concave": Shape(2, -1, monotone=True, reflected=True),
    "valley": Shape(1, 1, monotone=False, turning=True),
    "peak": Shape(1, -1, monotone=False, turning=True),
    "increasing-s": Shape(2, 1, monotone=True, turning=True),
    "decreasing-s": Shape(2, -1, monotone=True, turning=True),
}


@dataclass(frozen=True, kw_only=True)
class Shaped(Smooth):
    """f' or f'' is +-Z(u)^2, where Z(u) = theta0 + sum_j theta_j sqrt(2) cos(pi j u).

    Z^2 is a cosine series of order 2J, so its values at 2J + 1 nodes fix it, and f is a fixed
    matrix of closed-form integrals times those values. A pair of shapes adds a slope of the right
    sign at the flatter end.
    """

    shape: str
    middle: float
    """The x at which f is zero, which keeps f apart from the intercept."""

    conjugate = False

    @property
    def variables(self) -> dict[str, list[str]]:
        return {name: [] for name in self.scalar_names} | super().variables

    @property
    def constant_name(self) -> str:
        return f"theta0_{self.name}"

    @property
    def slope_name(self) -> str | None:
        shape = SHAPES[self.shape]
        return f"slope_{self.name}" if shape.monotone and shape.integrals == 2 else None

    @property
    def scalar_names(self) -> list[str]:
        return [self.constant_name, *filter(None, [self.slope_name])]

    @property
    def limits(self) -> Array:
        """The least and the greatest value of each scalar."""
        return np.array([(0, np.inf)] * (1 + bool(self.slope_name))).T

    @property
    def typical(self) -> float:
        """Z's size under the prior."""
        return float(np.sqrt(self.tau2[1] / self.tau2[0]))

    @property
    def scalar_priors(self) -> ScalarPriors:
        typical = np.float64(self.typical)
        return ScalarPriors(np.sqrt(10) * typical, _EDGE * typical, typical**2 / 2)

    def start(self) -> Draws:
        """A constant Z. One that crosses zero can trap a chain in a lesser mode."""
        return {
            self.constant_name: np.array(self.typical),
            self.coefficient_name: np.zeros(self.size),
        }

    def for_pilot(self, unit: float) -> Term:
        free = Smooth(**{field.name: getattr(self, field.name) for field in fields(Smooth)})
        return free.for_pilot(unit)

    def describe(self) -> str:
        return f"{self.shape}, from the square of {super().describe()}"

    def evaluate(self, inputs: dict[str, Array], draws: Draws) -> Array:
        scalars = {name: draws[name] for name in self.scalar_names}
        theta = draws[self.coefficient_name].T
        return np.asarray(self._curve(self.graph_data(inputs), theta, scalars))

    def coefficients(self, theta: Any, scalars: Draws) -> tuple[Any, Any]:
        """Of `graph_data`'s columns, and of its line if it has one. The last axis is for draws."""
        squares = (scalars[self.constant_name] + self.at_points @ theta) ** 2
        return squares, scalars[self.slope_name] if self.slope_name else None

    def graph_data(self, inputs: dict[str, Array]) -> dict[str, Array]:
        """What multiplies Z^2 at the points, and what multiplies a pair's slope."""
        columns = self._point_integrals(inputs[self.input])
        columns -= self._point_integrals(np.array([self.middle]))
        columns *= SHAPES[self.shape].sign * self.multiplier(inputs)[:, None]
        return {"columns": columns[:, :-1]} | ({"line": columns[:, -1]} if self.slope_name else {})

    def add_to_graph(self, data: dict[str, Tensor], around: Surroundings) -> Tensor:
        reach = self.typical**2 * (np.pi * self.orders) ** (-2.0 * SHAPES[self.shape].integrals)
        theta = self.add_coefficients(
            around, around.precision @ self.multiplier(around.inputs) ** 2 * reach
        )
        return self._curve(data, theta[:, None], self._add_scalars(theta))[:, 0]

    def _add_scalars(self, theta: Tensor) -> Draws:
        import pymc as pm

        scalars = {self.constant_name: self._add_constant(theta)}
        if self.slope_name:
            scalars[self.slope_name] = pm.HalfNormal(self.slope_name, self.scalar_priors.slope)
        return scalars

    def _add_constant(self, theta: Tensor) -> Tensor:
        """theta0 = |d + e|, where d is a soft maximum of -(Z - theta0) and e is skew normal.

        So Z's lowest value is nearly half normal. Each set of places at which Z might cross zero
        gives about the same curve, and would be a mode of its own.
        """
        import pymc as pm

        (spread, edge, _), typical = self.scalar_priors, np.float64(self.typical)
        depths = -self.at_nodes @ theta
        return pm.CustomDist(
            self.constant_name,
            edge * (pm.math.logsumexp(depths / edge) - np.log(len(self._nodes))),
            dist=lambda deepest, size: abs(
                pm.SkewNormal.dist(mu=deepest, sigma=spread, alpha=spread / edge, size=size)
            ),
            support_point=lambda _, size, deepest: deepest + typical,
            class_name="FoldedSkewNormal",
            default_transform=pm.distributions.transforms.log,
        )

    @property
    def _nodes(self) -> Array:
        return np.pi * (np.arange(2 * self.size + 1) + 0.5) / (2 * self.size + 1)

    @property
    def at_nodes(self) -> Array:
        return np.asarray(np.sqrt(2) * np.cos(np.outer(self._nodes, self.orders)))

    @property
    def at_points(self) -> Array:
        """The cosines where the curve takes Z's values."""
        return self.at_nodes

    def _curve(self, data: dict[str, Any], theta: Any, scalars: Draws) -> Any:
        """Rows by draws, for arrays and for tensors."""
        values, slope = self.coefficients(theta, scalars)
        curve = data["columns"] @ values
        return curve if slope is None else curve + data["line"][:, None] * slope

    def _point_integrals(self, x: Array) -> Array:
        """A column for each point's value, and last one for a line."""
        to_series = np.linalg.inv(np.cos(np.outer(self._nodes, np.arange(len(self._nodes)))))
        integrals = self._integrals(x)
        return np.column_stack([integrals[:, :-1] @ to_series, integrals[:, -1]])

    def _integrals(self, x: Array) -> Array:
        """Of cos(pi m u) for m = 0..2J from a bound, continued along tangents; and last, of 1.

        They are taken over the share of the range, so a margin leaves the size of Z as it is.
        """
        shape, (inside, beyond) = SHAPES[self.shape], self._place(x)
        if self.warp and not self.margin:  # saved fits without a margin follow the warp outwards
            beyond = self.warp((x - self.bounds[0]) / np.ptp(self.bounds)) - inside
        if shape.reflected:
            inside, beyond = 1 - inside, -beyond
        inside, beyond = inside[:, None], beyond[:, None]
        m, start = np.arange(2 * self.size + 1) / self.width, self.margin
        end = start + inside
        before = start * np.sinc(m * start)
        once = end * np.sinc(m * end) - before
        if shape.integrals == 1:
            return np.hstack([once + np.cos(np.pi * m * end) * beyond, inside + beyond])
        twice = ((end * np.sinc(m * end / 2)) ** 2 - (start * np.sinc(m * start / 2)) ** 2) / 2
        return np.hstack([twice - before * inside + once * beyond, inside + beyond])
