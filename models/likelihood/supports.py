"""The values that a response can take, and the link from its mean to the predictor.

What is refused, what is rounded, where a fit starts and the default priors' units all follow from
these two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.errors import InputError
from cosreg.models.likelihood.functions import expit

_FURTHEST = 12.0  # of a share's rough logit from that of the mean
_WIDEST_OFFSET = 40  # exposures that differ by a factor of 1e17


class Link(NamedTuple):
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    meaning: str
    """What the predictor is, with {} for the estimate; empty if it is the estimate itself."""
    beta_sd: float
    """The default prior's, in `Typical.unit`s, for a standardised column."""


IDENTITY = Link(np.asarray, np.asarray, "", 10.0)
LOG = Link(np.log, lambda eta: np.exp(np.minimum(eta, 700)), "log of the {}", 5.0)
LOGIT = Link(lambda p: np.log(p) - np.log1p(-p), expit, "log odds", 3.0)
PROBIT = Link(
    lambda p: import_module("scipy.special").ndtri(p),
    lambda eta: import_module("scipy.special").ndtr(eta),
    "normal quantile of the probability",
    2.5,
)


class Typical(NamedTuple):
    centre: float
    """Of a predictor, without its offset."""
    unit: float
    """A typical change of it."""


@dataclass(frozen=True)
class Support:
    """The real line, which the others narrow."""

    link: Link = IDENTITY

    discrete: ClassVar[bool] = False
    estimate: ClassVar[str] = "mean"
    ends: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    drawn: ClassVar[bool] = True
    """Whether the responses have a place in a plot of the estimate."""

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        """The rows outside it, by what they would have to be."""
        return {}

    def before(self, y: Array) -> Array:
        """Where the distribution function is P(Y < y)."""
        return y - 1 if self.discrete else y

    def trials(self, row_scale: Array) -> Array:
        """How many outcomes each row adds up."""
        return np.ones(len(row_scale))

    def shown(self, y: Array, row_scale: Array) -> Array:
        """The response on the scale of the estimate."""
        return y / self.trials(row_scale)

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        """What each row alone suggests."""
        return np.asarray(self.link.forward(y))

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        """What the default priors are set by."""
        values = self.rough_eta(y, row_scale) - offset
        return Typical(robust.median(values, weights), robust.spread(values, weights))

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        """Roughly what each row tells of eta, where the residuals have the spread `noise`."""
        return np.full(len(y), 0.5 / noise**2)

    def side(self, y: Array, row_scale: Array) -> Array:
        """1 or -1 for a row whose likelihood rises for ever as eta rises or falls; otherwise 0."""
        return np.zeros_like(y)

    def carry(self, y: Array, old: Array, new: Array) -> Array:
        """For a plot: each shown y, from its place among the `old` etas to that among the `new`."""
        with np.errstate(divide="ignore"):
            eta = self.link.forward(y)
        gaps = np.maximum(np.diff(old, axis=0), 1e-300)
        shares = (np.clip(eta, old[:-1], old[1:]) - old[:-1]) / gaps
        beyond = eta - np.clip(eta, old[0], old[-1])
        within = np.sum(shares * np.diff(new, axis=0), axis=0)
        return np.asarray(self.link.inverse(new[0] + within + beyond))


class Real(Support):
    """Any number."""


class Positive(Support):
    ends = (0, np.inf)

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {
            "must not be negative": y < 0,
            'must be positive (for zeros, give zero="1" or use family="tweedie")': y == 0,
        }

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        _check_log_offset(offset)
        return super().typical(y, weights, offset, row_scale)


@dataclass(frozen=True)
class Times(Support):
    """From 0 on. Eta is a log hazard, of which one time alone says little."""

    centre: float = 0.0
    follow_up: float = np.inf

    estimate, ends, drawn = "relative hazard", (0, np.inf), False

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {"must not be negative": y < 0}

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        return np.full(len(y), self.centre)

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        _check_log_offset(offset)
        return Typical(self.centre - float(np.average(offset, weights=weights)), 1.0)

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        return np.full(len(y), -np.expm1(-np.exp(self.centre)))


class UnitInterval(Support):
    ends = (0, 1)

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {
            "must not be negative": y < 0,
            "must be a share below 1 (divide per cent by 100; for counts, give trials)": y > 1,
            'must be above 0 (for zeros, give zero="1"; for counts, give trials)': y == 0,
            'must be below 1 (for ones, give one="1"; for counts, give trials)': y == 1,
        }

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        """A share such as 1e-200 comes from a mean that is not nearly so small."""
        centre = self.link.forward(y.mean())
        return super().rough_eta(y, row_scale).clip(centre - _FURTHEST, centre + _FURTHEST)


class UpToOne(UnitInterval):
    """With 1 itself, which has a probability of its own."""

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {k: rows & (y != 1) for k, rows in super().impossible(y, row_scale).items()}

    def before(self, y: Array) -> Array:
        return np.where(y == 1, np.nextafter(1, 0), y)

    def side(self, y: Array, row_scale: Array) -> Array:
        return np.where(y == 1, 1.0, 0.0)

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        return super().rough_eta(np.where(y < 1, y, np.median(y[y < 1])), row_scale)

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        return super().typical(*(values[y < 1] for values in (y, weights, offset, row_scale)))


_POSITIVE = Positive(LOG)


@dataclass(frozen=True)
class OrZero(Support):
    """A continuous support, and zero, which has a probability of its own."""

    rest: Support = _POSITIVE

    @property
    def ends(self) -> tuple[float, float]:  # type: ignore[override]
        return self.rest.ends

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {k: rows & (y != 0) for k, rows in self.rest.impossible(y, row_scale).items()}

    def before(self, y: Array) -> Array:
        return np.asarray(self.rest.before(y) - (y == 0))

    def side(self, y: Array, row_scale: Array) -> Array:
        return np.where(y == 0, -1.0, self.rest.side(y, row_scale))

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        return self.rest.rough_eta(np.where(y > 0, y, np.median(y[y > 0])), row_scale)

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        return self.rest.typical(*(values[y > 0] for values in (y, weights, offset, row_scale)))


def _check_log_offset(offset: Array) -> None:
    if np.ptp(offset) > _WIDEST_OFFSET:
        raise InputError(
            f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, but it is added "
            "to the log of the mean. For an exposure, write offset(log(exposure))."
        )


class Counts(Support):
    discrete, estimate, ends = True, "mean count", (0, np.inf)

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {
            "must not be negative": y < 0,
            "must be whole (for a rate, use an offset)": y % 1 != 0,
        }

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        return super().rough_eta(y + 0.5, row_scale)

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        """Large counts show how much the log rate varies. Small ones hide it, so there it is 1."""
        from scipy.special import logsumexp

        _check_log_offset(offset)
        total = weights @ y + 0.5
        least = min(float(np.sqrt(weights.sum() / total)), 1.0)
        rates = (self.rough_eta(y, row_scale) - offset)[y > 0]
        unit = robust.spread(rates, weights[y > 0]) if len(rates) and np.ptp(rates) else 0.0
        return Typical(float(np.log(total) - logsumexp(offset, b=weights)), max(unit, least))

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        return np.asarray(0.8 * y + 0.2 * np.median(y) + 0.2 * min(y.mean(), 1) + 1e-3)

    def side(self, y: Array, row_scale: Array) -> Array:
        return np.where(y == 0, -1.0, 0.0)


class Successes(Support):
    """From 0 to a row's trials. Its `row_scale` is one over those."""

    discrete, estimate, ends = True, "probability of a success", (0, np.inf)

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {
            "must not be negative": y < 0,
            "must be whole (a count of successes, not a share)": y % 1 != 0,
            "must not exceed the trials": y > self.trials(row_scale),
        }

    def trials(self, row_scale: Array) -> Array:
        return np.rint(1 / row_scale)

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        return super().rough_eta((y + 0.5) / (1 / row_scale + 1), row_scale)

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        mean_offset = float(np.average(offset, weights=weights))
        if self.link is PROBIT:  # whose prior is centred on an even chance
            return Typical(0 - mean_offset, 1.0)
        share = (weights @ y + 0.5) / (weights @ (1 / row_scale) + 1)
        return Typical(float(self.link.forward(share)) - mean_offset, 1.5)

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        share = (y.sum() + 0.5) / (np.sum(1 / row_scale) + 1)
        return np.asarray((0.4 if self.link is PROBIT else 0.7 * share * (1 - share)) / row_scale)

    def side(self, y: Array, row_scale: Array) -> Array:
        return np.where(y == 0, -1.0, y == self.trials(row_scale))


@dataclass(frozen=True)
class Ranks(Support):
    """The places of some ordered levels, from 1. Eta is the log odds of lying above the first."""

    levels: tuple[str, ...] = ()

    discrete, estimate = True, "mean rank"

    def impossible(self, y: Array, row_scale: Array) -> dict[str, Flags]:
        return {"must have one of the fitted levels": (y < 1) | (y > len(self.levels))}

    def cuts(self, y: Array, weights: Array) -> Array:
        """Of a model without predictors."""
        totals = np.cumsum(np.bincount(y.astype(int), weights, len(self.levels) + 1)[1:] + 0.5)
        return np.asarray(self.link.forward(totals[:-1] / totals[-1]))

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        cuts, ranks = self.cuts(y, np.ones(len(y))), y.astype(int)
        ends = np.r_[cuts[0] - 2, cuts, cuts[-1] + 2] - cuts[0]
        return np.asarray((ends[ranks - 1] + ends[ranks]) / 2)

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        return Typical(-self.cuts(y, weights)[0] - float(np.average(offset, weights=weights)), 1.5)

    def information(self, y: Array, row_scale: Array, noise: float) -> Array:
        return np.full(len(y), 0.25)

    def side(self, y: Array, row_scale: Array) -> Array:
        return np.where(y == 1, -1.0, y == len(self.levels))

    def carry(self, y: Array, old: Array, new: Array) -> Array:
        return y


class Classes(Ranks):
    """The places of some levels without an order. Each has a predictor."""

    estimate, drawn = "probability of each class", False

    @property
    def parameters(self) -> list[str]:
        return ["eta", *(f"class{k}" for k in range(2, len(self.levels) + 1))]

    def rough_eta(self, y: Array, row_scale: Array) -> Array:
        return np.zeros(len(y))

    def typical(self, y: Array, weights: Array, offset: Array, row_scale: Array) -> Typical:
        """Two classes' difference then has about the logit's priors."""
        return Typical(0.0, 1.0)
