"""ar(t) and ar(t, by=g): a stationary first-order autoregression, with one effect for each time.

    alpha_first ~ N(0, tau2),    alpha_t ~ N(rho^d alpha_s, tau2 (1 - rho^(2 d)))

Here s is the series' last time before t, and d the number of steps between them.
"""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Draws, Flags, Indices, Tensor
from cosreg.models.basics.errors import InputError
from cosreg.models.columns.clock import SLACK, Clock
from cosreg.models.data.design import Design
from cosreg.models.formula.calls import Call
from cosreg.models.priors.prior import Links, Phi, Power, Prior
from cosreg.models.terms.base import Setting, Term, spelled, variable_name
from cosreg.models.terms.random_effects import (
    RandomEffects,
    beside_noise,
    default_tau2,
    fixed_normals,
    is_unrepeated,
)

_RHO_SD = 1.6  # of the logit of its place in its range
_LEAST_RATIO = 0.1
# Outcomes that are only ranks have no scale. A state that forgets fast would pass for their noise,
# and grow without bound along with every coefficient.
_RANKED_RHO, _RANKED_TAU2 = 0.5, (2.0, 0.2)
_TICKS = 1024  # in a step of an uneven clock
_Known = tuple[float, Any]
"""A tick, and the effect's draws there."""


@dataclass(frozen=True, kw_only=True)
class Autoregression(RandomEffects):
    clock: Clock
    """If it is even, every time lies on a step, and rho may be negative."""
    times: Array
    members: Array
    """Each coefficient's time and series, sorted by series and then by time."""
    series: str | None = None
    groups: tuple[str, ...] = ()
    least_rho: float = -1.0

    @property
    def grouping(self) -> str | None:
        return self.series

    @property
    def size(self) -> int:
        return len(self.times)

    @property
    def _labels(self) -> pd.Index:
        column = self.clock.column
        whole = column.kind == "number" and not (self.times % 1).any()
        return pd.Index(
            self.times.astype(int) if whole else column.restore(self.times), name=column.name
        )

    def index(self, design: Design) -> pd.Index:
        if not self.series:
            return self._labels
        by = design.columns[self.series]
        series = pd.Index(by.levels, name=by.name)[self.members.astype(int)]
        return pd.MultiIndex.from_arrays([series, self._labels])

    @property
    def coordinates(self) -> list[int] | list[str]:
        times = self._labels
        if not self.series:
            return list((times if times.dtype == int else times.astype(str)).tolist())
        pairs = zip(self.members, times.astype(str), strict=True)
        return [f"{self.groups[int(member)]}, {time}" for member, time in pairs]

    @property
    def rho(self) -> Phi:
        least = max(self.least_rho, -self.clock.even)
        return Phi(f"rho_{self.shared or self.name}", _RHO_SD, 0.0, least, 1.0)

    @property
    def _per_step(self) -> int:
        return 1 if self.clock.even else _TICKS

    def points(self, times: Array, members: Array) -> Any:
        """The series plus i times the ticks since its start. Such numbers sort by both."""
        start = self.times[np.searchsorted(self.members, members)]
        return members + 1j * np.rint((times - start) / self.clock.step * self._per_step)

    @cached_property
    def _fitted(self) -> Any:
        return self.points(self.times, self.members)

    def _points_of(self, inputs: dict[str, Array]) -> Any:
        times = inputs[self.input]
        return self.points(times, inputs[self.series] if self.series else 0 * times)

    def make_prior(self) -> Prior:
        later = 1 + np.flatnonzero(np.diff(self.members) == 0)
        gaps, factor = np.ones(len(self.times)), np.zeros(len(self.times))
        gaps[later], factor[later] = np.diff(self._fitted.imag)[later - 1] / self._per_step, -1
        links = Links(later, later - 1, Power(0.0, 1.0, self.rho, gaps[later]))
        variance = Power(1.0, factor, self.rho, 2 * gaps)
        return replace(super().make_prior(), variance=variance, links=(links,))

    def levels(self, inputs: dict[str, Array]) -> Indices:
        points = self._points_of(inputs)
        levels = np.searchsorted(self._fitted, points).clip(max=len(self.times) - 1)
        new = self._fitted[levels] != points
        levels[new] = -1 - np.unique(points[new], return_inverse=True)[1]
        return np.asarray(levels)

    def unseen(self, inputs: dict[str, Array]) -> Flags:
        return np.asarray(self._points_of(inputs).real < 0)

    def new_effects(
        self, inputs: dict[str, Array], draws: Draws, rng: np.random.Generator | None = None
    ) -> Array:
        """Whole paths, given the fitted effects on either side.

        Each stretch is halved until the time is reached, as in Levy's construction. So a time's
        draws do not depend on which other times are asked for, and pieces of a table fit together.
        """
        points, effects = self._points_of(inputs), draws[self.coefficient_name]
        found, stem = np.empty((len(points), len(effects))), zlib.crc32(self.name.encode())

        def fill(rows: Indices, low: _Known, high: _Known, reach: float) -> None:
            series, ticks = int(points[rows[0]].real), points[rows].imag
            if np.isfinite(low[0]) and np.isfinite(high[0]):
                tick = (low[0] + high[0]) // 2
            else:
                tick = next(
                    (end for end in (low[0] + reach, high[0] - reach) if np.isfinite(end)), 0
                )
            seed = [stem, series % 2**64, int(tick) % 2**64]
            noise = rng.standard_normal() if rng else fixed_normals(seed, len(effects))
            found[rows[ticks == tick]] = value = self._between(draws, low, tick, high, noise)
            if (ticks < tick).any():
                fill(rows[ticks < tick], low, (tick, value), 2 * reach)
            if (ticks > tick).any():
                fill(rows[ticks > tick], (tick, value), high, 2 * reach)

        def known(level: int, series: float, side: int) -> _Known:
            if 0 <= level < len(self.times) and self.members[level] == series:
                return self._fitted[level].imag, effects[:, level]
            return side * np.inf, 0.0

        stretches = pd.DataFrame({0: points.real, 1: np.searchsorted(self._fitted, points)})
        indices: Any = stretches.groupby([0, 1]).indices
        for (series, after), rows in indices.items():
            fill(rows, known(after - 1, series, -1), known(after, series, 1), self._per_step)
        return found

    def _between(self, draws: Draws, low: _Known, tick: float, high: _Known, noise: Any) -> Array:
        """With a and b its correlations with the two, and c = 1 - a^2 b^2, the effect is

        N((a (1 - b^2) low + b (1 - a^2) high) / c, tau2 (1 - a^2) (1 - b^2) / c).
        """
        a, b = (
            draws[self.rho.name] ** (abs(tick - end[0]) / self._per_step) for end in (low, high)
        )
        left, right, both = 1 - a * a, 1 - b * b, 1 - (a * b) ** 2
        mean = (a * right * low[1] + b * left * high[1]) / both
        return np.asarray(mean + np.sqrt(self.variance(draws) * left * right / both) * noise)

    def add_new_to_graph(
        self, name: str, dimension: str, known: dict[str, Tensor], inputs: dict[str, Array]
    ) -> Tensor:
        import pymc as pm

        names, count = [*self.variables, *filter(None, [self.scale])], len(inputs[self.input])

        def simulate(*given: Array, rng: np.random.Generator, size: Any) -> Array:
            draws = {key: np.ravel(values) for key, values in zip(names, given, strict=False)}
            draws[names[0]] = draws[names[0]][None]
            return self.new_effects(inputs, draws, rng)[:, 0]

        given, signature = (
            [*map(known.get, names), np.zeros(count)],
            f"(n),{'(),' * len(names[1:])}(k)->(k)",
        )
        return pm.CustomDist(name, *given, random=simulate, signature=signature, dims=dimension)

    def spreads(self, draws: Draws) -> Draws:
        step = f"a step of {self.clock.describe()}"
        return {
            f"sd of {self.label}": np.sqrt(self.variance(draws)),
            f"correlation of {self.label} over {step}": draws[self.rho.name],
        }

    def describe(self) -> str:
        series = f" in {len(self.groups):,} series" if self.series else ""
        return f"{len(self.times):,} times{series}, with a step of {self.clock.describe()}"


def autoregressions(terms: Iterable[Term]) -> list[Autoregression]:
    return [term for term in terms if isinstance(term, Autoregression)]


@spelled("ar", "by", grouping="by")
def autoregression_terms(call: Call, setting: Setting) -> list[Term]:
    design, x, series = setting.design, setting.numbers(call), call.options.get("by")
    column = design.column_of(call.argument)
    if series is not None and series not in list(design.columns):
        raise InputError(f"by in ar({column.name}) must be a column's name, without quotes.")
    by = design.columns[series] if series else None
    points = np.unique((setting.inputs[series] if series else 0) + 1j * x)
    term = Autoregression(
        name=variable_name(f"ar_{column.name}" + (f"_{by.name}" if by else "")),
        label=f"ar({column.name}{f', by={by.name}' if by else ''})",
        input=call.argument,
        tau2=default_tau2(setting.unit),
        clock=Clock.learn(column, points),
        times=points.imag,
        members=points.real,
        series=series,
        groups=tuple(map(str, by.levels)) if by else (),
    )
    steps = (term.times - term.times[np.searchsorted(term.members, term.members)]) / term.clock.step
    if np.abs(steps - np.rint(steps)).max() > SLACK:
        term = replace(term, clock=replace(term.clock, even=False))
    first = np.unique(term.points(term.times, term.members), return_index=True)[1]
    term = replace(term, times=term.times[first], members=term.members[first])
    if not is_unrepeated(term, setting):
        return [term]
    if not setting.believed:
        options = f"time={column.name}{f', by={by.name}' if by else ''}"
        raise InputError(
            f"With one row to a time, a quantile cannot tell {term.label} from the noise. Write "
            f"lag({design.formula.spell(design.formula.response) or 'y'}, 1, {options}) in its "
            'place, or give a family that describes the noise, such as family="gaussian".'
        )
    if setting.ranked:
        tau2 = _RANKED_TAU2[0], _RANKED_TAU2[1] * setting.unit**2
        return [replace(term, least_rho=_RANKED_RHO, tau2=tau2)]
    return [beside_noise(term, setting, _LEAST_RATIO)]
