"""s(x): a cosine series under the smoothing prior of Lenk (1999)."""

from dataclasses import dataclass, replace

import numpy as np

from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.table import Column
from cosreg.models.priors.given import DEFAULT_GAMMA_RATE, DEFAULT_TAU2
from cosreg.models.terms.base import Columns, Series, Term, require_varying
from cosreg.models.terms.warp import Warp

DEFAULT_BASIS = 30
MARGIN = 0.25
# Rows bound an end from one side only, so a prior that is even along x would straighten it.
STRETCH, _END = 0.07, 0.03  # the second is an end's reach, as a share of the range
# The data sees only part of each cosine, so a curve that steepens at an end needs larger
# coefficients. The first cosine is nearly straight there, so a large gamma leaves a line.
MARGIN_TAU2 = (0.5, 1.0)
MARGIN_GAMMA_RATE = 0.5
FLEXIBLE_GAMMA_RATE = 4.0
"""For a curve that is not to shrink to a line so readily."""
_NUMBER = Column("", "number")
LEVEL_MARGIN = 0.1
"""The share of its range by which a level's curve may be continued, as no two levels end alike."""


@dataclass(frozen=True)
class By:
    """What multiplies a curve: a number, or the indicator of one level of a factor."""

    input: str
    label: str
    constant: str | None
    """The label of the multiplier's own linear column, unless the intercept stands for it."""
    level: float | None = None
    square: float = 1.0
    """The multiplier's mean square where it applies."""

    def values(self, inputs: dict[str, Array]) -> Array:
        x = inputs[self.input]
        return x if self.level is None else (x == self.level).astype(float)

    def applied(self, count: int) -> dict[str, Array]:
        """The input of so many rows in which it is 1."""
        return {self.input: np.full(count, 1.0 if self.level is None else self.level)}


def rows_under(by: By | None, inputs: dict[str, Array]) -> Flags | slice:
    """A level's curve has that level's rows, and any other has all."""
    return inputs[by.input] == by.level if by and by.level is not None else slice(None)


@dataclass(frozen=True, kw_only=True)
class Smooth(Term):
    """f(x) = sum_j theta_j sqrt(2) cos(pi j u), with u the position of x within the bounds.

    Cosines are flat at u = 0 and 1. A margin keeps the bounds away from there, so that each end
    has a slope of its own. Beyond the bounds the curve goes on along its tangent.
    """

    size: int
    bounds: tuple[float, float]
    warp: Warp | None = None
    by: By | None = None
    dated: bool = False
    zone: str | None = None
    margin: float = 0.0
    """How far the cosines reach beyond each bound, as a share of the (warped) range."""
    stretch: float = 0.0
    """The share of that range which is given to its two ends, so that they can bend more."""

    has_slope = True

    @property
    def orders(self) -> Array:
        return np.arange(1.0, self.size + 1)

    @property
    def width(self) -> float:
        """The cosines' whole range over the one between the bounds."""
        return 1 + 2 * self.margin

    def position(self, inputs: dict[str, Array]) -> Array:
        """u, which stops at the bounds."""
        return (self._place(inputs[self.input])[0] + self.margin) / self.width

    def _place(self, x: Array) -> tuple[Array, Array]:
        """The warped share of the range up to the nearer bound, and the share beyond that."""
        low, high = self.bounds
        share = (x - low) / (high - low)
        inside = np.clip(share, 0, 1)
        beyond = share - inside
        if self.warp:
            inside = self.warp(inside)
            beyond = beyond * np.where(beyond < 0, *self.warp.end_slopes())
        if self.stretch:
            ends = (1 + np.sinh((inside - 0.5) / _END) / np.sinh(0.5 / _END)) / 2
            inside = inside + self.stretch * (ends - inside)
            beyond = beyond * (1 + self.stretch * (0.5 / _END / np.tanh(0.5 / _END) - 1))
        return inside, beyond

    def multiplier(self, inputs: dict[str, Array]) -> Array:
        return self.by.values(inputs) if self.by else super().multiplier(inputs)

    def inputs_at(self, x: Array) -> dict[str, Array]:
        return (self.by.applied(len(x)) if self.by else {}) | {self.input: x}

    def extent(self, fitted: dict[str, Array]) -> tuple[float, float]:
        return self.bounds

    @property
    def highest(self) -> int:
        """The highest frequency, in half turns over the range."""
        return self.size

    def for_pilot(self, unit: float) -> Term:
        (shape, rate), gamma_rate = default_priors(self.margin)
        tau2 = shape, rate / (self.by.square if self.by else 1)
        gamma_rate = FLEXIBLE_GAMMA_RATE if self.margin else gamma_rate
        return replace(self, tau2=tau2, gamma_rate=gamma_rate, scaled=True)

    def basis(self, inputs: dict[str, Array]) -> Array:
        height = np.sqrt(2) * self.multiplier(inputs)[:, None]
        angle, orders = np.pi * self.position(inputs), self.orders
        if np.array_equal(orders, np.arange(1, self.size + 1)):  # a recurrence is far quicker
            cosines = np.polynomial.chebyshev.chebvander(np.cos(angle), self.size)[:, 1:]
        else:
            cosines = np.cos(np.outer(angle, orders))
        if (rows := self._continued(inputs)).any():
            further = self._place(inputs[self.input][rows])[1] / self.width
            sines = np.sin(np.outer(angle[rows], orders))
            cosines[rows] -= np.pi * np.outer(further, orders) * sines
        return np.asarray(height * cosines)

    def _continued(self, inputs: dict[str, Array]) -> Flags:
        """The rows that lie on a sloping tangent of the cosines."""
        x, (low, high) = inputs[self.input], self.bounds
        return ((x < low) | (x > high)) & (self.margin > 0)

    def columns(self, inputs: dict[str, Array]) -> Columns:
        if self._continued(inputs).any():  # tangents obey no recurrence; fitted rows have none
            return self.basis(inputs)
        cosine = np.cos(np.pi * self.position(inputs))
        height = np.sqrt(2) * self.multiplier(inputs)
        return [Series(2 * cosine, height, height * cosine, self.size, cosine=True)]

    def lines(self, inputs: dict[str, Array]) -> dict[str, Array]:
        own = {self.by.constant: self.multiplier(inputs)} if self.by and self.by.constant else {}
        return own | super().lines(inputs)

    def outside(self, inputs: dict[str, Array], fitted: dict[str, Array]) -> str | None:
        x, (low, high) = inputs[self.input], self.bounds
        slack = 1e-9 * (high - low)
        beyond, extent = (x < low - slack) | (x > high + slack), self.range_text()
        if self.by and self.by.level is not None:
            of_level = self.multiplier(fitted) != 0
            seen = fitted[self.input][of_level]
            beyond |= _overshoots(x, fitted[self.input], of_level)
            even = replace(self, stretch=0.0)
            beyond |= _overshoots(even.position(inputs), even.position(fitted), of_level)
            beyond &= self.multiplier(inputs) != 0
            extent = replace(self, bounds=(float(seen.min()), float(seen.max()))).range_text()
        if not beyond.any():
            return None
        return f"{beyond.sum()} of {len(x)} rows lie outside the range of {self.label}, {extent}"

    def range_text(self) -> str:
        column = Column(self.name, "date" if self.dated else "number", zone=self.zone)
        return " to ".join(map(column.spell, self.bounds))

    def describe(self) -> str:
        line = " and a line" if self.line else ""
        notes = ", with a margin" * (self.margin > 0) + ", warped" * bool(self.warp)
        return f"{self.size} cosines{line} from {self.range_text()}{notes}"


def default_priors(margin: float) -> tuple[tuple[float, float], float]:
    """tau2's shape and rate for a standardised response, and gamma's rate."""
    return (MARGIN_TAU2, MARGIN_GAMMA_RATE) if margin else (DEFAULT_TAU2, DEFAULT_GAMMA_RATE)


def _overshoots(x: Array, fitted: Array, of_level: Flags) -> Flags:
    """Whether x lies in a part of the fitted range that the rows `of_level` stop well short of."""
    low, high = fitted[of_level].min(), fitted[of_level].max()
    x, margin = np.clip(x, fitted.min(), fitted.max()), LEVEL_MARGIN * (high - low)
    return np.asarray((x < low - margin) | (x > high + margin))


def check_bounds(
    label: str, x: Array, bounds: object, *, must_hold: bool = True, column: Column = _NUMBER
) -> tuple[float, float]:
    """The bounds that were given, if they hold all of x; by default its range."""
    require_varying(label, x)
    if bounds is None:
        return float(x.min()), float(x.max())
    try:
        low, high = np.asarray_chkfinite(bounds, dtype=float).reshape(2).tolist()
    except (TypeError, ValueError) as error:
        raise InputError(f"bounds in {label} must be two numbers; got {bounds!r}.") from error
    given = f"({column.spell(low)}, {column.spell(high)})"
    if low >= high:
        raise InputError(f"bounds in {label} must be the lower end, then the upper; got {given}.")
    if must_hold and (x.min() < low or x.max() > high):
        raise InputError(
            f"bounds in {label} must hold the data, which runs from {column.spell(x.min())} to "
            f"{column.spell(x.max())}; got {given}."
        )
    return low, high
