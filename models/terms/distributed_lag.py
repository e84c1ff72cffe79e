"""s(x, lags=k, time=t): a surface over x and the lag, summed (Gasparrini et al. 2010)."""

from dataclasses import dataclass, replace

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError, check_count
from cosreg.models.basics.memory import require_memory
from cosreg.models.formula.calls import Call
from cosreg.models.priors.prior import Prior
from cosreg.models.terms.base import Setting, Term, variable_name
from cosreg.models.terms.smooth import Smooth
from cosreg.models.terms.warp import learn_warp

_TAU2, _GAMMA_RATE = (0.5, 0.05), 1.5  # for a standardised response
_BASIS = 16, 10  # along x, and along the lags
_LINE = 2.0  # its rise over the range, which is about that of the first cosine
_MARGIN, _WARPED = 0.35, 0.5  # the second is of a smooth's warp, as the extremes matter most here
_NEAR = 2.0  # lags; the cosines' pace falls as 1 / (lag + this)


@dataclass(frozen=True, kw_only=True)
class DistributedLag(Term):
    """sum_l sum_jk theta_jk a_j(x_(t-l)) b_k(l), with theta_jk ~ N(0, tau2 exp(-j g_1 - k g_2)).

    a is a line and the basis of `side`, less their means. b_k(l) is the integral of cos(pi k v)
    over lag l's stretch of v, which is the log of the lag. So early lags get most of the detail,
    and the cumulative curve is sum_j theta_j0 a_j(x).
    """

    side: Smooth
    means: Array
    earlier: tuple[str, ...]
    """The inputs at the lags from 1."""
    edges: Array
    """Of the lags' stretches."""
    waves: int

    has_slope = True

    @property
    def _pairs(self) -> tuple[Indices, ...]:
        """Fine detail in both directions at once is left out."""
        shares = (np.arange(count) / count for count in (self.side.size + 1, self.waves))
        return np.nonzero(np.add.outer(*shares) < 1.2)

    @property
    def orders(self) -> Array:
        return np.asarray(1.0 + np.sum(self._pairs, axis=0))

    @property
    def coordinates(self) -> list[str]:
        return [f"{j} by {k}" for j, k in zip(*self._pairs, strict=True)]

    def make_prior(self) -> Prior:
        prior, (j, k) = super().make_prior(), self._pairs
        gammas = (
            gamma._replace(name=f"{gamma.name}_along_{name}", orders=orders.astype(float))
            for gamma in prior.gammas
            for name, orders in ((self.side.name, j), ("lag", k))
        )
        return replace(prior, gammas=tuple(gammas))

    @property
    def _profiles(self) -> Array:
        """b, lags by frequencies."""
        edges, k = self.edges[:, None], np.arange(self.waves)
        return np.diff(edges * np.sinc(k * edges), axis=0) * np.where(k, np.sqrt(2), 1)

    def _curves(self, x: Array) -> Array:
        return np.asarray(_line_and_cosines(self.side, x) - self.means)

    def at_lags(self, x: Array, lags: Indices) -> Array:
        """The basis of what x adds at one lag, for pairs of the two."""
        j, k = self._pairs
        return np.asarray(self._curves(x)[:, j] * self._profiles[lags][:, k])

    def basis(self, inputs: dict[str, Array]) -> Array:
        x = np.column_stack([inputs[name] for name in (self.input, *self.earlier)])
        found, (j, k) = np.empty((len(x), len(self.orders))), self._pairs
        for start in range(0, len(x), step := 1 + 50_000 // x.shape[1]):
            values, places = np.unique(some := x[start : start + step], return_inverse=True)
            curves = self._curves(values)[places.reshape(some.shape)]
            found[start : start + step] = (self._profiles.T @ curves)[:, k, j]
        return found

    def inputs_at(self, x: Array) -> dict[str, Array]:
        return dict.fromkeys((self.input, *self.earlier), x)

    def extent(self, fitted: dict[str, Array]) -> tuple[float, float]:
        return self.side.bounds

    def outside(self, inputs: dict[str, Array], fitted: dict[str, Array]) -> str | None:
        x = np.array([inputs[name] for name in (self.input, *self.earlier)])
        furthest = np.where(x.max(axis=0) > self.side.bounds[1], x.max(axis=0), x.min(axis=0))
        return self.side.outside({self.input: furthest}, fitted)

    def for_pilot(self, unit: float) -> Term:
        return replace(self, tau2=_TAU2, gamma_rate=_GAMMA_RATE, scaled=True)

    def describe(self) -> str:
        lags, extent = len(self.earlier), self.side.range_text()
        return f"{len(self.orders)} products of cosines, from {extent} and over lags 0 to {lags}"


def _line_and_cosines(side: Smooth, x: Array) -> Array:
    low, high = side.bounds
    return np.column_stack([_LINE * (x - low) / (high - low), side.basis({side.input: x})])


def distributed_lag(call: Call, setting: Setting) -> DistributedLag:
    name, lags = setting.design.formula.spell(call.argument), len(call.slopes)
    label = f"s({name}, lags={lags})"
    x = np.unique([setting.numbers(call), *(setting.inputs[each] for each in call.slopes)])
    given = call.options.get("basis")
    pair = given if isinstance(given, tuple | list) else (given, given)
    if len(pair) != 2:
        raise InputError(f"basis in {label} must be one number, or one for x and one for the lags.")
    defaults = min(_BASIS[0], max(len(x) - 1, 1)), _BASIS[1]
    size, waves = (
        check_count(f"basis in {label}", default if own is None else own, 1)
        for own, default in zip(pair, defaults, strict=True)
    )
    count = size * (waves := min(waves, lags + 1))
    require_memory(2.0 * count * max(len(setting.weights), count), label, "Use a smaller basis.")
    warp = learn_warp(x)
    side = Smooth(
        name=variable_name(name),
        label=label,
        input=call.argument,
        tau2=_TAU2,
        size=size,
        bounds=(float(x[0]), float(x[-1])),
        warp=warp and replace(warp, share=_WARPED * warp.share),
        margin=_MARGIN,
    )
    edges = np.log1p(np.arange(lags + 2) / _NEAR)
    variance = 1.0 if setting.scaled else setting.unit**2
    return DistributedLag(
        name=variable_name(f"{name}_lags"),
        label=label,
        input=call.argument,
        tau2=setting.priors.tau2 or (_TAU2[0], _TAU2[1] * variance),
        gamma_rate=setting.priors.gamma_rate or _GAMMA_RATE,
        scaled=setting.scaled,
        side=side,
        means=np.average(
            _line_and_cosines(side, setting.inputs[call.argument]), 0, setting.weights
        ),
        earlier=call.slopes,
        edges=edges / edges[-1],
        waves=waves,
    )
