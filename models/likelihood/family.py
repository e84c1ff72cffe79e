"""A family: one log density, its distribution, its parameters and its support."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Indices, Tensor
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.columns.table import Column
from cosreg.models.data.design import Design
from cosreg.models.likelihood.censoring import MARKS, with_tails
from cosreg.models.likelihood.functions import exp, log1mexp, rint, where
from cosreg.models.likelihood.supports import (
    IDENTITY,
    Counts,
    Positive,
    Real,
    Successes,
    Support,
    Typical,
    UnitInterval,
)

Parameters: TypeAlias = Mapping[str, Any]
"""Arrays that broadcast, or tensors: the predictors, "scale", "row_scale" and `MARKS`."""

LARGEST_MEAN = 1e15
"""Of a simulated count. A vague prior gives means beyond what an integer holds."""
WILDEST = 200  # of a predictor on a link's scale


class Distribution(NamedTuple):
    """A PyMC distribution class and its parameters."""

    kind: Any
    parameters: dict[str, Tensor]

    def log_density(self, value: Tensor) -> Tensor:
        import pymc as pm

        return pm.logp(self.kind.dist(**self.parameters), value)


class Levers(NamedTuple):
    """For each of n rows, two of the K predictors that stand in for all: eta, and one log."""

    other: Indices
    gearing: Array
    """2 by K by n: the changes of those two that equal a small change of each predictor."""
    covariance: Array
    """Of those changes, n by 2 by 2."""
    drift: Array
    """Their mean in eta, as the gearing is not constant."""

    def of(self, values: Array) -> Array:
        return np.array([values[0], values[self.other, np.arange(len(self.other))]])

    def moved(self, away: Array) -> Array:
        """The change of all K, for this distance of the two from their mean."""
        change = np.zeros(self.gearing.shape[1:])
        change[0], change[self.other, np.arange(len(self.other))] = away[0] + self.drift, away[1]
        return change


class Expected(NamedTuple):
    """The mean of the total loss, and of each row's K slopes and K by K curvatures."""

    loss: float
    slope: Array
    curvature: Array


@dataclass(frozen=True)
class Scale:
    """A family's one positive constant, which has an inverse-gamma prior."""

    name: str = "scale"
    prior: tuple[float, float] | None = None
    """The default shape and rate, for a standardised response; None if there is no scale."""
    label: str = ""
    """What a printed fit calls it, taken as a width; empty if it describes no noise."""
    power: int = 0
    """If y is eta plus noise, it is the noise's width to this power; otherwise 0."""
    spread: float = 0
    """With `spread=`, it is exp(this times that predictor); 0 if it cannot have one."""
    of_theta: bool = False
    of_beta: bool = False
    """Whether it multiplies the prior variance of a smooth's coefficients, and of beta."""
    divides_loss: bool = False
    """Whether the density is exp(-loss / scale) / scale, for which the prior is conjugate."""

    def of_width(self, width: float) -> float:
        return float(width**self.power)

    def default_prior(self, unit: float, spare_rows: float) -> tuple[float, float] | None:
        """`spare_rows` is the number of rows less that of the linear columns."""
        if not (self.prior and self.power):
            return self.prior
        shape, rate = self.prior
        # A fit that can pass through every row would leave a vague prior no noise at all.
        return shape, (shape if spare_rows < 2 else rate) * self.of_width(unit)


FAMILIES: dict[str, type["Family"]] = {}
"""By name. A class enters by having one."""


@dataclass(frozen=True)
class Family(ABC):
    """The fields are options of `Model`, and are saved. One of them may be a number.

    In the four methods that state a family, `p` has `eta`, `scale`, any `further` and `uniform`
    parameters and, for successes, `trials`.
    """

    name: ClassVar[str]
    support: ClassVar[Support] = Real(IDENTITY)
    scale: ClassVar[Scale] = Scale()
    further: ClassVar[Mapping[str, float]] = {}
    """Parameters besides eta that always have a predictor, each with a typical change."""
    one_sided: ClassVar[tuple[str, ...]] = ()
    """Those of them that data may bound only from above, so that priors must bound them below."""
    uniform: ClassVar[Mapping[str, Typical]] = {}
    """Parameters that are the same in all rows. Each is a predictor with an intercept alone."""
    with_trials: ClassVar[str] = ""
    """The family that takes this one's place if trials are given."""
    believed: ClassVar[bool] = True
    """False for a working likelihood, which is not meant to describe the noise."""
    if_overdispersed: ClassVar[str] = ""
    """Where the mean fixes the variance: what to do about data that varies more."""
    if_misshapen: ClassVar[str] = ""
    """Optional: what to do if the responses do not have its distribution."""
    kernels: ClassVar[tuple[Any, Any] | None] = None
    """Its own `loss` and `slopes`, in place of generated ones, if it has no scale."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls) and FAMILIES.setdefault(cls.name, cls) is not cls:
            raise TypeError(f"There is already a family named {cls.name!r}.")

    @abstractmethod
    def logp(self, y: Any, p: Any) -> Any:
        """The log density, in arithmetic and the functions of `likelihood.functions` alone."""

    @abstractmethod
    def scipy(self, stats: Any, p: Any) -> Any:
        """The frozen distribution, for quantiles and draws. `stats` is scipy.stats."""

    def log_tails(self, y: Any, p: Any) -> tuple[Any, Any]:
        """log P(Y <= y) and log P(Y > y), written as `logp` is. With these it takes censoring."""
        raise NotImplementedError

    def pymc(self, pm: Any, p: Any) -> Any:  # noqa: B027
        """PyMC's own distribution and its parameters, as a pair. Else the graph takes `logp`."""

    def random_tensor(self, pm: Any, p: Any, size: Tensor) -> Tensor | None:
        """New responses in a graph. Without them it calls `simulate`, which Numba warns of."""
        native = self.pymc(pm, p)
        return native[0].dist(**native[1], size=size) if native else None

    def levers(self, y: Array, predictors: Array, covariance: Array) -> Levers | None:
        """For normal predictors, if they are many but each row depends on only two sums."""
        return None

    def expected(
        self, y: Array, inputs: Array, weight: Array, covariance: Array
    ) -> Expected | None:
        """For normal predictors, if they are many and the means have formulas."""
        return None

    def learn(self, name: str, y: Array, marks: dict[str, Array], weights: Array) -> "Family":
        """The family with whatever it takes from the responses together with their censoring."""
        return self

    def known(self, y: Array, marks: dict[str, Array]) -> dict[str, Array]:
        """What its kernels are told of each row, after the predictors."""
        return marks

    # The rest follows from those.

    def resolve(self, at: Parameters) -> Any:
        """`p`, in which any predictor of the spread and the rows' own factors enter the scale."""
        p = {name: value for name, value in at.items() if name not in ("row_scale", *MARKS)}
        row_scale = at.get("row_scale", 1.0)
        if self.scale.spread and "spread" in at:
            p["scale"] = exp(self.scale.spread * at["spread"])
        if isinstance(self.support, Successes):
            return SimpleNamespace(**p, trials=rint(1 / row_scale))
        return SimpleNamespace(**p | {"scale": p.get("scale", 1.0) * row_scale})

    def log_between(self, low: Any, high: Any, p: Any) -> Any:
        """log P(low < Y <= high), from the nearer tail, which keeps the digits."""
        (below_low, above_low), (below_high, above_high) = (
            self.log_tails(end, p) for end in (low, high)
        )
        lower = below_high < above_low
        whole = where(lower, below_high, above_low)
        return whole + log1mexp(where(lower, below_low, above_high) - whole)

    def ends(self, y: Any, marks: Parameters) -> tuple[Any, Any]:
        """The response lies above the first and up to the second, unless a side is open."""
        side, width = marks.get("censored", 0), marks.get("width", 0)
        return self.support.before(y - (side < 0) * width), y + (side > 0) * width

    def log_density(self, y: Any, at: Parameters) -> Any:
        """The log-likelihood of each row, for arrays or tensors."""
        density = self.logp(y, p := self.resolve(at))
        return with_tails(self, y, p, at, density) if MARKS.keys() & at else density

    def noise(self, at: Parameters) -> Any:
        """The response's frozen distribution, if the likelihood is meant to describe it."""
        from scipy import stats

        return self.scipy(stats, self.resolve(at)) if self.believed else None

    def ppf(self, level: float, at: Parameters) -> Array:
        return self._at_noise(at, lambda noise: noise.ppf(level))

    def quadrature(self) -> tuple[Array, Array]:
        """Levels of its quantiles, and their masses, by which to average over the response."""
        from scipy.special import ndtr

        nodes, masses = np.polynomial.hermite_e.hermegauss(9)
        return ndtr(nodes), masses / masses.sum()

    def simulate(self, rng: np.random.Generator, at: Parameters, size: tuple[int, ...]) -> Array:
        """New responses. Noise that is added to eta has this `size`, and is broadcast."""
        if self.scale.power:
            return self._at_noise(at, lambda noise: noise.rvs(size, rng))
        shape, at = np.broadcast_shapes(np.shape(at["eta"]), size), dict(at)
        if isinstance(self.support, Counts):
            at["eta"] = np.minimum(at["eta"], np.log(LARGEST_MEAN))
        if self.support.link is not IDENTITY:  # nor may a shape be rounded to 0 or infinity
            at |= {k: np.clip(at[k], -WILDEST, WILDEST) for k in ("eta", "spread") if k in at}
        drawn = self.noise(at).rvs(shape, rng)
        if isinstance(self.support, Positive | UnitInterval):  # rounding can reach their ends
            drawn = drawn.clip(*np.nextafter(self.support.ends, 0.5))
        return np.asarray(drawn, dtype=float)

    def _at_noise(self, at: Parameters, take: Any) -> Array:
        """Noise that is added to eta need be taken only once, at the width 1."""
        from scipy import stats

        p = self.resolve(at)
        if not self.scale.power or self.further:
            return np.asarray(take(self.scipy(stats, p)))
        standard = take(self.scipy(stats, SimpleNamespace(eta=0.0, scale=1.0)))
        return np.asarray(p.eta + p.scale ** (1 / self.scale.power) * standard)

    def estimate(self, at: Parameters) -> Array:
        """What `predict` gives."""
        return np.asarray(self.support.link.inverse(at["eta"]))

    def chances(self, at: Parameters) -> list[Any]:
        """Of each level, if the response has levels."""
        return list(self.noise(at).masses())[1:]

    def reported(self, draws: Mapping[str, Array]) -> dict[str, tuple[str, Array]]:
        """Labels and values to show in place of some intercepts, by their parameters.

        `draws` has the intercepts of eta and of the `uniform` parameters.
        """
        return {}

    def describe(self) -> str:
        """What that is."""
        return self.support.estimate

    def label(self, response: str) -> str:
        """Names the estimate on an axis."""
        return response

    def heading(self) -> str | None:
        """What a summary must say for its numbers to be read rightly."""
        return f"coefficients act on the {self.predictor}" if self.predictor else None

    @property
    def predictor(self) -> str:
        """What eta is, unless it is the estimate."""
        return self.support.link.meaning.format(self.describe())

    @property
    def spread_meaning(self) -> str:
        """What `spread=` is the log of."""
        if self.scale.power or "spread" in self.further:
            return "the noise's width"
        name, k = self.scale.name, self.scale.spread
        return name if k == 1 else f"1 / {name}" if k == -1 else f"{name}^{1 / k:g}"

    @property
    def constant_name(self) -> str | None:
        return next((field.name for field in fields(self) if field.type is float), None)

    @property
    def constant(self) -> float:
        """The value of its one numeric option, which the kernels take as an argument."""
        return float(getattr(self, self.constant_name or "", 0.0))

    def read_response(
        self, column: Column, values: Array, weights: Array
    ) -> tuple["Family", Array]:
        """y, and the family with whatever it learns from it. Refuses what it cannot describe."""
        if not self.support.discrete and values.min() == values.max():
            raise InputError(
                f"The response {column.name!r} is constant, so there is nothing to fit."
            )
        return self, values

    def check_column(self, design: Design, frame: pd.DataFrame) -> None:
        """Refuse a response column of the wrong kind."""
        design.require_numbers(design.formula.response, frame)

    def refuse_impossible(self, response: str, y: Array, row_scale: Array, index: pd.Index) -> None:
        for need, wrong in self.support.impossible(y, row_scale).items():
            if wrong.any():
                first, *others = index[wrong][:4]
                more = f" So it is in {wrong.sum():,} rows; the next: {listing(others)}."
                raise InputError(
                    f"For the {self.name} family, {response!r} {need}, but row "
                    f"{listing([first])} has {y[wrong][0]:g}.{more * bool(others)}"
                )
