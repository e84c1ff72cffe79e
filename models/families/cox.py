"""Proportional hazards: P(y > t) = exp(-exp(eta) H(u(t))), where log H' is a cosine series.

The warp u(t) rises from 0 to 1 over the follow-up. Half of it follows the events' number and half
their Nelson-Aalen hazard, which leaves H' so smooth that a few cosines serve any table.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.data.design import Design
from cosreg.models.likelihood import hazards
from cosreg.models.likelihood.censoring import MARKS, life_table
from cosreg.models.likelihood.distributions import Frozen
from cosreg.models.likelihood.family import Expected, Family, Parameters, Scale
from cosreg.models.likelihood.functions import exp, log, log1mexp, where
from cosreg.models.likelihood.hazards import BASIS, COSINES, STEPS
from cosreg.models.likelihood.supports import LOG, Times, Typical
from cosreg.models.likelihood.symbols import is_tensor

_LINK = LOG._replace(meaning="log hazard")
_MOST_KNOTS, _POINTS = 40, 7  # of the warp; and in its table, from each knot to the next
_CLOSE = 0.4  # standard errors, within which the warp keeps to the events
_TIED = 0.01  # of the events; fewer at one time move no coefficient
_ROOM = np.r_[np.ones(STEPS - 1), np.inf]


def _library(*values: Any) -> Any:
    return import_module("pytensor.tensor") if any(map(is_tensor, values)) else np


def _line(x: Any, xs: Any, ys: Any) -> tuple[Any, Any]:
    """The value and the slope of the broken line through these points, which goes on at its end."""
    xp = _library(x)
    k = xp.clip(xp.searchsorted(np.array(xs), x) - 1, 0, len(xs) - 2)
    table = np.array([xs[:-1], ys[:-1], np.diff(ys) / np.diff(xs)])
    x0, y0, slope = ((own if xp is np else xp.as_tensor(own))[k] for own in table)
    return y0 + slope * (x - x0), slope


def _passed(place: Any) -> Any:
    """How much of each step lies before this place, along a new last axis."""
    return _library(place).clip(place[..., None] - np.arange(STEPS), 0, _ROOM)


def _dot(a: Any, b: Any) -> Any:
    return (a * b).sum(axis=-1) if is_tensor(a) or is_tensor(b) else np.vecdot(a, b)


@dataclass(frozen=True)
class _Frozen(Frozen):
    family: "Cox"

    def logsf(self, y: Any) -> Any:
        return self.family.log_tails(np.clip(y, 0, 1e200), self.p)[1]

    def sf(self, y: Any) -> Any:
        return np.exp(self.logsf(y))

    def cdf(self, y: Any) -> Any:
        return -np.expm1(self.logsf(y))

    def ppf(self, level: Any) -> Any:
        left, place = -np.log1p(-level) / (self.p.scale * exp(self.p.eta)), 0.0
        for rate, room in zip(np.moveaxis(self.family.rates(self.p), -1, 0), _ROOM, strict=True):
            place, left = place + np.clip(left / rate, 0, room), left - rate
        return _line(place, self.family.places, self.family.times)[0]


@dataclass(frozen=True)
class Cox(Family):
    times: tuple[float, ...] = (0.0, 4.0)
    places: tuple[float, ...] = (0.0, float(STEPS))
    """The warp, in steps. Its last piece goes on beyond the follow-up."""
    tied: tuple[float, ...] = (0.0,)
    since: tuple[float, ...] = (0.0,)
    """Many events at one time came at some time since the last one before, as in Efron's method."""
    first: float = 1e-9
    """What a time of 0 counts as: half of the least other one."""
    follow_up: float = np.inf
    log_hazard: float = 0.0
    """The log of the whole cumulative hazard, in a model without predictors."""
    joined: int = 0
    """A bit for each step that no event tells from the one before, and so has the same cosines."""

    name = "cox"
    scale = Scale("baseline's level")  # which is 1 until eta is centred
    uniform = {f"baseline{j}": Typical(0.0, 0.2 / j) for j in range(1, COSINES + 1)}  # noqa: RUF012
    kernels = hazards.loss, hazards.slopes
    if_misshapen = "The formula may lack a term, or the hazards may not be proportional."

    @property
    def support(self) -> Times:  # type: ignore[override]
        return Times(_LINK, self.log_hazard, self.follow_up)

    @property
    def constant(self) -> float:
        return float(self.joined)

    @cached_property
    def basis(self) -> Array:
        own = np.arange(STEPS) * (1 - (self.joined >> np.arange(STEPS)) % 2)
        return np.asarray(BASIS[np.maximum.accumulate(own)])

    def rates(self, p: Any) -> Any:
        """The baseline's integral over each step, along a new last axis. All rows share it."""
        thetas = (getattr(p, name) for name in self.uniform)
        first = (
            own[0] if is_tensor(own) else np.array(own, ndmin=1, copy=None)[:1] for own in thetas
        )
        return exp(sum(own[..., None] * self.basis[:, j] for j, own in enumerate(first, 1))) / STEPS

    def _place(self, time: Any) -> Any:
        return _line(_library(time).maximum(time, 0.0), self.times, self.places)[0]

    def ends(self, y: Any, marks: Mapping[str, Any]) -> tuple[Any, Any]:
        """The times between which the event came. They are equal unless it is tied or censored."""
        xp, side, width = _library(y), marks.get("censored", 0 * y), marks.get("width", 0 * y)
        y = where(y > 0, y, self.first)
        k = xp.clip(xp.searchsorted(np.array(self.tied), y), 0, len(self.tied) - 1)
        tied, since = (
            (np.array if xp is np else xp.as_tensor)(v)[k] for v in (self.tied, self.since)
        )
        low = where(side, y, where(abs(y - tied) < 1e-12 * tied, since, y))
        low = where(side < 0, where(width, y - width, 0.0), low)
        return xp.maximum(low, marks.get("entry", 0.0)), y + (side > 0) * width

    def known(self, y: Any, marks: dict[str, Any]) -> dict[str, Any]:
        low, high = map(self._place, self.ends(y, marks))
        unseen = (marks.get("censored", 0 * y) > 0) & (marks.get("width", 0 * y) <= 0)
        start = self._place(marks.get("entry", 0 * y))
        return marks | {"start": start, "low": low, "high": where(unseen, -1.0, high)}

    def log_density(self, y: Any, at: Parameters) -> Any:
        """A tied event's is the mean density since the last one before."""
        p, marks = self.resolve(at), {name: at[name] for name in MARKS if name in at}
        *_, start, low, high = self.known(y, marks).values()
        risk, rates, (a, b) = p.scale * exp(p.eta), self.rates(p), self.ends(y, marks)
        step = _library(low).floor(low).clip(0, STEPS - 1)
        wide, seen = high > low, _passed(step + 1) - _passed(step)
        within = risk * _dot(rates, where(wide[..., None], _passed(high) - _passed(low), seen))
        span = where(marks.get("censored", 0), 1.0, where(wide, b - a, 1.0))
        exact = log(within * _line(b, self.times, self.places)[1])
        event = where(wide, log1mexp(-within) - log(span), exact)
        return where(high < 0, 0.0, event) - risk * _dot(rates, _passed(low) - _passed(start))

    def logp(self, y: Any, p: Any) -> Any:
        return self.log_density(y, vars(p))

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        above = -p.scale * exp(p.eta) * _dot(self.rates(p), _passed(self._place(y)))
        return log1mexp(above), above

    def expected(self, y: Array, inputs: Array, weight: Array, covariance: Array) -> Expected:
        """Each step's hazard is lognormal. The log of an event's own is nearly linear in theta."""
        (start, low, high), basis = inputs[-3:], self.basis
        squares = (basis[:, :, None] * basis[:, None]).reshape(STEPS, -1)
        logs = inputs[: COSINES + 1].T @ basis.T + covariance.reshape(len(y), -1) @ squares.T / 2
        rates, wide, before = np.exp(logs.clip(-300, 300)), high > low, _passed(low)
        at_risk = weight[:, None] * rates * (before - _passed(start)) / STEPS
        shares = rates * (np.arange(STEPS) == np.minimum(low // 1, STEPS - 1)[:, None])
        shares[wide] = rates[wide] * (_passed(high[wide]) - before[wide]) / STEPS
        within = shares.sum(axis=1) + 1e-300
        shares, chance = shares / within[:, None], -np.expm1(-within)
        lever, pull = shares @ basis, np.where(wide, within * np.exp(-within) / chance, high >= 0)
        doubt = np.einsum("ik,ikl,il->i", lever, covariance, lever)
        loss = pull * doubt / 2 - (high >= 0) * np.log(np.where(wide, chance, within))
        slope, curvature = (at_risk @ basis).T - weight * pull * lever.T, squares.T @ at_risk.T
        # Events in an interval take back the curvature of the hazard's course within it. At the
        # peak that is all which the survivors gave; elsewhere it must be no more.
        own, shares, lever = (weight * pull)[wide], shares[wide], lever[wide].T
        due = own @ shares + 1e-300
        taken = own * (shares @ (np.minimum(at_risk.sum(axis=0), due) / due))
        bend = (own * (within + pull - 1)[wide] + taken) * lever * lever[:, None]
        curvature[:, wide] += bend.reshape(len(curvature), -1) - taken * (shares @ squares).T
        curvature = curvature.reshape(COSINES + 1, COSINES + 1, -1)
        return Expected(float(at_risk.sum() + weight @ loss), slope, curvature)

    def scipy(self, stats: Any, p: Any) -> Any:
        return _Frozen(p, self)

    def reported(self, draws: Mapping[str, Array]) -> dict[str, tuple[str, Array]]:
        return {k: (f"baseline[{j}]", draws[k]) for j, k in enumerate(["eta", *self.uniform])}

    def label(self, response: str) -> str:
        return self.describe()

    def check_column(self, design: Design, frame: pd.DataFrame) -> None:
        super().check_column(design, frame)
        if "Intercept" not in design.labels:
            raise InputError("The baseline takes the intercept's place, so leave 0 + and - 1 out.")

    def learn(self, name: str, y: Array, marks: dict[str, Array], weights: Array) -> Family:
        sides, widths = marks.get("censored", 0 * y), marks.get("width", 0 * y)
        middles, seen = y + sides * widths / 2, (sides <= 0) | (widths > 0)
        first, last = float(middles[middles > 0].min() / 2), np.max(y + (sides > 0) * widths)
        times, events, at_risk = life_table(middles.clip(first), seen, marks.get("entry"), weights)
        count, rises = events.sum(), -np.log1p(-events / (at_risk + weights.min() / 2))
        tied = (events >= _TIED * count) & (events > 1.5 * weights.min()) | (times == first)
        ties = np.r_[0, times[tied]], np.r_[0, np.r_[0, times[:-1]][tied]]
        # A knot stands at the middle of a stair, or at its start if the events came before that.
        gaps = np.diff(times, append=2 * times[-1] - np.r_[0, times][-2])
        times = np.r_[0, times + ~tied * gaps / 2]
        u = np.r_[0, np.cumsum(events / count + rises / rises.sum()) / 2]
        if last > times[-1]:
            times, u = np.r_[times, last], np.r_[u, 1 + (u[-1] - u[-2]) / events[-1] / 4]
        grid, places = _monotone_table(times, STEPS * u / u[-1], STEPS * _CLOSE / np.sqrt(count))
        late = np.interp(0.8 * STEPS, places, grid)  # the hazard since then goes on
        table = np.r_[grid, 2 * grid[-1] - late], np.r_[places, 1.2 * STEPS]
        given: list[Any] = [tuple(each.tolist()) for each in (*table, *ties)]
        given += [first, float(last), float(np.log(rises.sum()))]
        known = (family := Cox(*given)).known(y, marks)
        ends = np.sort(np.r_[known["low"][seen], known["high"][seen]])
        passed = np.searchsorted(ends, np.arange(STEPS) + 0.5)
        return replace(family, joined=int(np.sum(2 << np.flatnonzero(np.diff(passed) == 0))))


def _monotone_table(x: Array, y: Array, tolerance: float) -> tuple[Array, Array]:
    """Points of a rising cubic, which gains knots where it is furthest from these."""
    from scipy.interpolate import PchipInterpolator

    knots = sorted({0, 1, len(x) - 2, len(x) - 1})
    for _ in range(_MOST_KNOTS):
        errors = np.abs((cubic := PchipInterpolator(x[knots], y[knots]))(x) - y)
        if errors.max() < tolerance:
            break
        knots = sorted([*knots, int(errors.argmax())])
    grid = np.interp(np.arange(0, len(knots) - 0.99, 1 / _POINTS), range(len(knots)), x[knots])
    return grid, 0.9 * cubic(grid) + 0.1 * np.interp(grid, x[knots], y[knots])  # it is never flat
