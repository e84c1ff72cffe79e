"""Formulas that remember how they were made, so that they can be differentiated and written out.

A density is a plain Python function. Called on arrays it gives numbers, on PyTensor's tensors a
graph, and on `Symbol`s its own formula.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

_STEP = 1e-5  # relative, for a partial derivative that has no formula


@dataclass(frozen=True, eq=False)
class Function:
    code: str
    """In a kernel, with a {} for each argument."""
    partials: Callable[..., Sequence[Any]]
    """From the result and the arguments, the derivative in each; None takes a difference."""
    on_arrays: Any = None
    on_tensors: Any = None
    """Operators need neither, as only symbols call them."""

    def __call__(self, *arguments: Any) -> Any:
        if any(isinstance(argument, Symbol) for argument in arguments):
            return _apply(self, *(a if isinstance(a, Symbol) else float(a) for a in arguments))
        return (self.on_tensors if any(map(is_tensor, arguments)) else self.on_arrays)(*arguments)


def is_tensor(value: Any) -> bool:
    return hasattr(value, "owner")


@dataclass(frozen=True, eq=False)
class Symbol:
    """A variable, or a function of other symbols and numbers. Equal formulas are one object."""

    variables: frozenset[str]
    function: Function | None = None
    arguments: tuple[Any, ...] = ()

    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to these methods

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else ADD(self, other)

    def __mul__(self, other: Any) -> Any:
        """Signs move outwards, where they cancel."""
        if other in (0, 1):
            return other and self
        if _is_negated(self) or _is_negated(other):
            return -(-self * other if _is_negated(self) else self * -other)
        return MULTIPLY(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self.arguments[0] if self.function is NEGATE else NEGATE(self)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        """By a reciprocal, which can often be taken before the loop over the rows."""
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return RECIPROCAL(self) * other

    def __pow__(self, power: float) -> Any:
        if power < 1 or power % 1:
            raise TypeError("In a density, write other than whole powers with sqrt, exp and log.")
        return self if power == 1 else self * self ** (power - 1)

    def __lt__(self, other: Any) -> Any:
        return LESS(self, other)

    def __gt__(self, other: Any) -> Any:
        return LESS(other, self)

    def __bool__(self) -> bool:
        raise TypeError("A density cannot branch on a row's values; use where().")


def _is_negated(value: Any) -> bool:
    return bool(value.function is NEGATE if isinstance(value, Symbol) else value < 0)


ADD = Function("({} + {})", lambda r, a, b: (1, 1))
MULTIPLY = Function("({} * {})", lambda r, a, b: (b, a))
NEGATE = Function("-{}", lambda r, a: (-1,))
RECIPROCAL = Function("(1 / {})", lambda r, a: (-r * r,))
LESS = Function("({} < {})", lambda r, a, b: (0, 0))


@cache
def variable(name: str) -> Symbol:
    return Symbol(frozenset([name]))


@cache
def _apply(function: Function, *arguments: Any) -> Any:
    inner = getattr(arguments[0], "function", None)
    if inner and inner.code == "exp({})":  # as a log link leaves them
        if function.code == "log({})":
            return arguments[0].arguments[0]
        if function is RECIPROCAL:
            return inner(-arguments[0].arguments[0])
    return Symbol(frozenset().union(*map(variables_of, arguments)), function, arguments)


def variables_of(formula: Any) -> frozenset[str]:
    return formula.variables if isinstance(formula, Symbol) else frozenset()


@cache
def derivative(formula: Any, name: str) -> Any:
    """By the chain rule."""
    if name not in variables_of(formula):
        return 0.0
    function, arguments = formula.function, formula.arguments
    if function is None:
        return 1.0
    inner = [derivative(argument, name) for argument in arguments]
    if " if " in function.code:  # a product with zero would let the other branch's NaN through
        return function(arguments[0], *inner[1:])
    partials = function.partials(formula, *arguments)
    return sum(
        change * (_difference(function, arguments, k) if partials[k] is None else partials[k])
        for k, change in enumerate(inner)
        if change != 0
    )


def _difference(function: Function, arguments: tuple[Any, ...], k: int) -> Any:
    """For an argument that is positive."""
    low, high = (
        function(*arguments[:k], arguments[k] * factor, *arguments[k + 1 :])
        for factor in (1 - _STEP, 1 + _STEP)
    )
    return (high - low) / (2 * _STEP * arguments[k])


def addends(formula: Any) -> list[Any]:
    """The terms of a sum. Signs, numeric factors and a choice of it or 0 are multiplied out."""
    if not isinstance(formula, Symbol):
        return [formula]
    function, arguments = formula.function, formula.arguments
    if function is ADD:
        return [term for argument in arguments for term in addends(argument)]
    if function is NEGATE:
        return [-term for term in addends(arguments[0])]
    if function is MULTIPLY and isinstance(arguments[1], float):
        return [term * arguments[1] for term in addends(arguments[0])]
    if function and " if " in function.code and arguments[2] == 0:
        return [function(arguments[0], term, 0) for term in addends(arguments[1])]
    return [formula]
