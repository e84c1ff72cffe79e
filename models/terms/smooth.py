"""s(x): a cosine series under the smoothing prior of Lenk (1999)."""

from dataclasses import dataclass, replace

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.errors import InputError, check_count, suggestion, warn
from cosreg.models.formula import Call
from cosreg.models.priors import DEFAULT_GAMMA_RATE, DEFAULT_TAU2
from cosreg.models.terms.base import Series, Setting, Term
from cosreg.models.terms.warp import Warp, learn_warp

DEFAULT_BASIS = 30
_OPTIONS = ("basis", "linear", "bounds")


@dataclass(frozen=True, kw_only=True)
class Smooth(Term):
    """f(x) = sum_j theta_j sqrt(2) cos(pi j u), with u the position of x within the bounds.

    Beyond the bounds u stays at 0 or 1. Cosines are flat there, so the curve goes on smoothly
    along its straight line.
    """

    size: int
    bounds: tuple[float, float]
    line: str | None = None
    """The label of the straight line in x that goes with the series."""
    warp: Warp | None = None

    @property
    def orders(self) -> Array:
        return np.arange(1.0, self.size + 1)

    def position(self, inputs: dict[str, Array]) -> Array:
        low, high = self.bounds
        u = np.clip((inputs[self.input] - low) / (high - low), 0, 1)
        return self.warp(u) if self.warp else u

    def multiplier(self, inputs: dict[str, Array]) -> Array:
        return np.ones_like(inputs[self.input])

    @property
    def highest(self) -> int:
        """The highest frequency, in half turns over the range."""
        return self.size

    def for_pilot(self, unit: float) -> Term:
        return replace(self, tau2=DEFAULT_TAU2, gamma_rate=DEFAULT_GAMMA_RATE, scaled=True)

    def basis(self, inputs: dict[str, Array]) -> Array:
        return np.asarray(np.sqrt(2) * np.cos(np.pi * np.outer(self.position(inputs), self.orders)))

    def series(self, inputs: dict[str, Array]) -> list[Series]:
        cosine = np.cos(np.pi * self.position(inputs))
        height = np.full_like(cosine, np.sqrt(2))
        return [Series(2 * cosine, height, height * cosine, self.size, cosine=True)]

    def lines(self, inputs: dict[str, Array]) -> dict[str, Array]:
        return {self.line: inputs[self.input]} if self.line else {}

    def outside(self, inputs: dict[str, Array]) -> str | None:
        x, (low, high) = inputs[self.input], self.bounds
        slack = 1e-9 * (high - low)
        count = np.sum((x < low - slack) | (x > high + slack))
        if not count:
            return None
        return (
            f"{count} of {len(x)} rows lie outside the range of {self.label}, {low:g} to {high:g}"
        )

    def describe(self) -> str:
        line = " and a line" if self.line else ""
        return f"{self.size} cosines{line} on [{self.bounds[0]:.6g}, {self.bounds[1]:.6g}]" + (
            ", warped" if self.warp else ""
        )


def smooth_terms(call: Call, setting: Setting) -> list[Term]:
    """The terms that one call of s() stands for."""
    design = setting.design
    name = design.formula.spell(call.argument)
    label = f"s({name})"
    for option in call.options:
        if option not in _OPTIONS:
            raise InputError(f"{label} has no option {option!r}. {suggestion(option, _OPTIONS)}")
    design.require_numbers(call.argument, setting.frame)
    x = setting.inputs[call.argument]
    bounds = check_bounds(label, x, call.options.get("bounds"))
    distinct = len(np.unique(x))
    if distinct < 5:
        warn(
            f"{name!r} has only {distinct} distinct values, so the prior decides the shape of "
            f"{label} between them. Consider {name} or C({name}) instead."
        )
    size = call.options.get("basis", min(DEFAULT_BASIS, max(distinct - 1, 4)))
    variance = 1.0 if setting.scaled else setting.unit**2
    smooth = Smooth(
        name=name.replace("/", "|"),  # netCDF reads a slash as a path
        label=label,
        input=call.argument,
        tau2=setting.priors.tau2 or (DEFAULT_TAU2[0], DEFAULT_TAU2[1] * variance),
        gamma_rate=setting.priors.gamma_rate or DEFAULT_GAMMA_RATE,
        scaled=setting.scaled,
        size=check_count(f"basis in {label}", size, 1),
        bounds=bounds,
        warp=None if "bounds" in call.options or setting.priors.tau2 else learn_warp(np.unique(x)),
        line=name if _switch(call, "linear", True, label) else None,
    )
    return [smooth]


def check_bounds(label: str, x: Array, bounds: object) -> tuple[float, float]:
    """The bounds that were given, if they hold all of x; by default its range."""
    if x.min() == x.max():
        raise InputError(f"The predictor of {label} is constant; leave the term out.")
    if bounds is None:
        return float(x.min()), float(x.max())
    try:
        low, high = np.asarray_chkfinite(bounds, dtype=float).reshape(2).tolist()
    except (TypeError, ValueError) as error:
        raise InputError(f"bounds in {label} must be two numbers; got {bounds!r}.") from error
    if x.min() < low or x.max() > high:
        raise InputError(
            f"bounds in {label} must hold the data, which runs from {x.min():g} to {x.max():g}; "
            f"got {bounds!r}."
        )
    return low, high


def _switch(call: Call, option: str, default: bool, label: str) -> bool:
    value = call.options.get(option, default)
    if not isinstance(value, bool):
        raise InputError(f"{option} in {label} must be True or False; got {value!r}.")
    return value
