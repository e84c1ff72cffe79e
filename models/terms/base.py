"""What every term beyond the linear ones provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cosreg.models.basics.arrays import Array, Draws, Indices, Tensor
from cosreg.models.basics.errors import InputError, suggestion
from cosreg.models.data.design import Design
from cosreg.models.data.neighbours import Neighbours
from cosreg.models.formula.bars import GROUPINGS
from cosreg.models.formula.calls import Call
from cosreg.models.priors.given import DEFAULT_TAU2, Priors
from cosreg.models.priors.prior import Gamma, Prior, Tau2


class Series(NamedTuple):
    """Basis functions v_1 .. v_size, where v_(j+1) = multiplier v_j - v_(j-1)."""

    multiplier: Array
    zeroth: Array
    first: Array
    size: int
    cosine: bool
    """Whether 2 v_j v_k = v_0 (v_(j-k) + v_(j+k)), as for cosines."""

    def total(self, coefficients: Array) -> Array:
        """sum_j c_j v_j, by Clenshaw's (1955) recurrence."""
        near = far = np.zeros_like(self.multiplier)
        for coefficient in coefficients[::-1]:
            near, far = self.multiplier * near - far + coefficient, near
        return np.asarray(near * self.first - far * self.zeroth)


class Indicators(NamedTuple):
    """Columns of which each row has just one."""

    levels: Indices
    multiplier: Array | float = 1.0
    """What the row has there."""


Columns: TypeAlias = Array | list[Series] | Indicators


@dataclass(frozen=True)
class Setting:
    """What a term may consult when it chooses its range, size and priors."""

    design: Design
    frame: pd.DataFrame
    inputs: dict[str, Array]
    weights: Array
    priors: Priors
    unit: float
    """The spread of the response, on the scale of the linear predictor."""
    scaled: bool
    """Whether the family's scale multiplies the prior variance of a smooth's coefficients."""
    select: bool = False
    """Whether smooths and linear terms may shrink to nothing."""
    most_basis: int = 1000
    """A cap on a smooth's default basis."""
    believed: bool = True
    """Whether the family describes the noise, as a quantile's does not."""
    noisy: bool = False
    ranked: bool = False
    """Whether an effect of each row's own would pass for the noise; and if so, for a latent one."""
    variance: tuple[str, float] | None = None
    """If the noise has one to estimate: its name, and what multiplies it in a typical row."""
    neighbours: Neighbours | None = None

    def numbers(self, call: Call) -> Array:
        """A call's argument in the fitted rows. Text and constants are refused."""
        self.design.require_numbers(call.argument, self.frame)
        x, name = self.inputs[call.argument], self.design.formula.spell(call.argument)
        require_varying(f"{call.function}({name})", x)
        return x


def require_varying(label: str, x: Array) -> None:
    if x.min() == x.max():
        raise InputError(f"The predictor of {label} is constant; leave the term out.")


@dataclass(frozen=True)
class Surroundings:
    """What a term may consult when it adds its variables to a PyMC model."""

    inputs: dict[str, Array]
    precision: Array
    """About what each fitted row tells of the predictor. It affects only NUTS's speed."""
    scale: Tensor = 1.0
    linear: Array | None = None
    """The linear columns at the fitted rows, scaled for coefficients that are N(0, 1) a priori."""
    given: dict[str, Tensor] = field(default_factory=dict)
    """By name, what a user has put in place of a tau2 or a gamma."""

    @cached_property
    def linear_precision(self) -> Array:
        assert self.linear is not None
        return np.eye(self.linear.shape[1]) + (self.linear.T * self.precision) @ self.linear

    def overlap(self, basis: Array) -> Array:
        """The regression of each column of a basis on the linear columns."""
        assert self.linear is not None
        return np.linalg.solve(self.linear_precision, (self.linear.T * self.precision) @ basis)

    def information(self, basis: Array) -> Array:
        """What the rows tell of a basis's coefficients, beyond what the linear columns take."""
        if self.linear is None:
            return np.asarray((basis.T * self.precision) @ basis)
        overlap = self.overlap(basis)
        rest = basis - self.linear @ overlap
        return np.asarray((rest.T * self.precision) @ rest + overlap.T @ overlap)


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """A block of coefficients, with their columns and their prior.

    A term holds plain values only, and takes the rows as an argument, so it serves for new rows
    and can be saved.
    """

    name: str
    label: str
    input: str
    """The expression that the term is a function of."""
    tau2: tuple[float, float]
    gamma_rate: float | None = None
    """None if the term has no gamma."""
    scaled: bool = False
    line: str | None = None
    """The label of the straight line in the input, if one goes with the term."""
    shared: str | None = None
    """If it shares its hyperparameters with other copies of itself, the name that they go by."""

    symbol: ClassVar[str] = "theta"
    conjugate: ClassVar[bool] = True
    """Whether the term is linear in its coefficients, as Gibbs updates need."""
    has_slope: ClassVar[bool] = False
    """Whether its derivative in the input means anything, as that of bins does not."""

    def __init_subclass__(cls) -> None:
        def depth(method: str) -> int:
            return next(i for i, base in enumerate(cls.__mro__) if method in vars(base))

        if not cls.conjugate:
            if depth("basis") < min(map(depth, ("evaluate", "graph_data", "add_to_graph"))):
                raise TypeError(f"{cls.__name__} is nonlinear, so it would not use its basis.")
            return
        if depth("basis") and {"evaluate", "columns"} & vars(cls).keys():
            raise TypeError(
                f"{cls.__name__} must define the basis that its other methods stand for."
            )
        # An inherited short cut stands for another basis, and would fit the wrong model.
        changed = min(depth("basis"), depth("orders"))
        for method in ("columns", "evaluate", "graph_data", "add_to_graph"):
            if depth(method) > changed and getattr(cls, method) is not getattr(Term, method):
                setattr(cls, method, getattr(Term, method))

    @property
    def whole(self) -> str:
        """The label under which users see it, which its parts share."""
        return self.label

    @property
    def coefficient_name(self) -> str:
        return f"{self.symbol}_{self.name}"

    @property
    def tau2_name(self) -> str:
        return f"tau2_{self.shared or self.name}"

    @cached_property
    def prior(self) -> Prior:
        prior, name = self.make_prior(), self.shared or self.name
        gammas = (own._replace(name=own.name.replace(self.name, name, 1)) for own in prior.gammas)
        return replace(prior, gammas=tuple(gammas))

    @property
    def parts(self) -> list[tuple["Term", slice]]:
        """The terms of the regression that it stands for, with their places among its own."""
        return [(self, slice(0, self.prior.size))]

    def make_prior(self) -> Prior:
        """By default the j-th coefficient is N(0, tau2 exp(-order_j gamma))."""
        orders, rate = self.orders, self.gamma_rate
        gammas = (Gamma(f"gamma_{self.name}", rate, orders),) if rate else ()
        return Prior(len(orders), Tau2(self.tau2_name, *self.tau2), self.scaled, gammas)

    @property
    def dimension(self) -> str:
        return f"basis_{self.name}"

    @property
    def variables(self) -> dict[str, list[str]]:
        """The term's variables, each with its dimensions."""
        hyperparameters: dict[str, list[str]] = {h.name: [] for h in self.prior.hyperparameters}
        return {self.coefficient_name: [self.dimension]} | hyperparameters

    @property
    @abstractmethod
    def orders(self) -> Array:
        """Each coefficient's frequency; without a gamma, a zero for each."""

    @property
    def coordinates(self) -> list[int] | list[str]:
        return [int(j) for j in (self.orders if self.orders.any() else range(self.prior.size))]

    @abstractmethod
    def basis(self, inputs: dict[str, Array]) -> Array:
        """The matrix, rows by coefficients."""

    def columns(self, inputs: dict[str, Array]) -> Columns:
        """The basis as samplers take it. A series or indicators spare them the matrix."""
        return self.basis(inputs)

    def multiplier(self, inputs: dict[str, Array]) -> Array:
        """What the function of the input is multiplied by in each row."""
        return np.ones_like(inputs[self.input])

    def inputs_at(self, x: Array) -> dict[str, Array]:
        """The inputs at which the term is its plain function of x."""
        return {self.input: x}

    def extent(self, fitted: dict[str, Array]) -> tuple[float, float]:
        """The range of the input over which to show the term."""
        return float(fitted[self.input].min()), float(fitted[self.input].max())

    def lines(self, inputs: dict[str, Array]) -> dict[str, Array]:
        """Columns that the term adds to the linear ones, by label."""
        return {self.line: self.multiplier(inputs) * inputs[self.input]} if self.line else {}

    def outside(self, inputs: dict[str, Array], fitted: dict[str, Array]) -> str | None:
        """Says how many rows lie beyond the range of the `fitted` ones, if any do."""
        x, (low, high) = inputs[self.input], self.extent(fitted)
        count = np.sum((x < low) | (x > high))
        return f"{count} of {len(x)} rows lie outside the range of {self.label}" if count else None

    def evaluate(self, inputs: dict[str, Array], draws: Draws) -> Array:
        """The term's value, rows by draws."""
        coefficients = draws[self.coefficient_name]
        if len(coefficients) == 1 and isinstance(series := self.columns(inputs), list):
            parts = np.split(
                coefficients[0], np.cumsum([own.size for own in series[:-1]], dtype=int)
            )
            return np.sum(list(map(Series.total, series, parts)), axis=0)[:, None]
        return self.basis(inputs) @ coefficients.T

    def renamed(self, rename: Callable[[str], str]) -> "Term":
        return replace(self, name=rename(self.name))

    def for_pilot(self, unit: float) -> "Term":
        """The term under default priors, for a gaussian or student response with this spread."""
        return replace(self, tau2=(DEFAULT_TAU2[0], DEFAULT_TAU2[1] * unit**2), scaled=False)

    def describe(self) -> str:
        """The basis, in a few words."""
        return f"{len(self.orders)} columns"

    def graph_data(self, inputs: dict[str, Array]) -> dict[str, NDArray[Any]]:
        """All that a PyMC graph needs of the rows, each array with the rows as its first axis."""
        return {"columns": self.basis(inputs)}

    def add_to_graph(self, data: dict[str, Tensor], around: Surroundings) -> Tensor:
        """Add the term's variables to the current PyMC model and return its value.

        `data` stands for the arrays of `graph_data`, which new rows may replace.
        """
        import pytensor.tensor as pt

        information = around.information(self.basis(around.inputs))
        return pt.dot(data["columns"], self.add_coefficients(around, information))

    def add_coefficients(self, around: Surroundings, information: Array) -> Tensor:
        """Add the prior's variables. The data has this `information`: a matrix, or its diagonal."""
        from cosreg.models.priors.graph import add_coefficients

        return add_coefficients(self, around.scale, around.given, information)


def wholes(terms: Iterable[Term]) -> dict[str, list[Term]]:
    """The terms as users wrote them, each with its parts."""
    parts: dict[str, list[Term]] = {}
    for term in terms:
        parts.setdefault(term.whole, []).append(term)
    return parts


def variable_name(text: str) -> str:
    """netCDF would read a slash as a path."""
    return text.replace("/", "|")


Builder: TypeAlias = Callable[[Call, Setting], list[Term]]
BUILDERS: dict[str, Builder] = {}


def spelled(
    function: str, *options: str, grouping: str | None = None
) -> Callable[[Builder], Builder]:
    """Marks what makes the terms for `function(x, ...)` in a formula, with these options only.

    `grouping` is an option whose column labels groups, or "" if x does.
    """
    if function in BUILDERS:
        raise TypeError(f"There is already a term spelled {function}().")
    if grouping is not None:
        GROUPINGS[function] = grouping

    def enrol(builder: Builder) -> Builder:
        def checked(call: Call, setting: Setting) -> list[Term]:
            for option in sorted(call.options.keys() - options):
                label = f"{function}({setting.design.formula.spell(call.argument)})"
                hint = suggestion(option, options) if options else "It takes none."
                raise InputError(f"{label} has no option {option!r}. {hint}")
            return builder(call, setting)

        return BUILDERS.setdefault(function, checked)

    return enrol
