"""A response such as log(y), as a function of its column: the Jacobian and the inverse."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.data.design import Design
from cosreg.models.formula.expressions import aliases_in, context_for
from cosreg.models.likelihood.family import Family

Function = Callable[[Any], Any]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# Each must take complex numbers, by which the slope is found.
_FUNCTIONS: dict[str, Any] = context_for("") | {
    "I": operator.pos,
    "abs": lambda z: z * np.sign(z.real),
}
_AFFINE = ("center", "scale", "standardize")


@dataclass(frozen=True)
class ResponseTransform:
    """A function that is strictly monotone over the column's fitted `values`."""

    function: Function
    values: Array
    increasing: bool

    def __call__(self, values: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.function(values)

    def log_jacobian(self) -> Array:
        """log |slope| at each row; not finite where the slope is 0 or infinite, as for sqrt(0).

        The slope is a complex-step derivative. That is exact to rounding, so two steps disagree
        only where there is no slope to find.
        """
        steps = np.ptp(self.values) * np.array([1e-40, 1e-50])
        with np.errstate(all="ignore"):
            one, other = (np.log(np.abs(self(self.values + 1j * h).imag / h)) for h in steps)
            return np.where(np.abs(one - other) < 1e-6, one, np.nan)

    def inverse(self, transformed: Array) -> Array:
        """The column's values, by bisection. What the function never reaches gives its end."""
        span = float(np.ptp(self.values))
        low = np.full(transformed.shape, self._end(self.values.min(), -span))
        high = np.full(transformed.shape, self._end(self.values.max(), span))
        for _ in range(120):
            middle = (low + high) / 2
            short = (self(middle) < transformed) == self.increasing
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(np.isnan(transformed), np.nan, (low + high) / 2)

    def _end(self, point: Any, step: float) -> float:
        """How far from the data the function stays finite and monotone, within reason."""
        sign, growth = np.sign(step) * (1 if self.increasing else -1), 2.0
        for attempt in range(100):
            change = sign * np.diff(self(np.linspace(point, point + step, 64)))
            if np.isfinite(change).all() and (change > 0).all():
                point, step = point + step, step * (growth if attempt < 20 else 1)
            else:
                step, growth = step / 2, 1
        return float(point)


def is_transformed(design: Design, family: Family) -> bool:
    """Whether the response is an expression whose units matter, as an event's do not."""
    return not family.support.discrete and design.formula.response not in design.columns


def censoring_direction(design: Design, frame: pd.DataFrame) -> int:
    """-1 if the response falls as its column rises, which swaps the sides of a limit; else 1."""
    response = design.formula.response
    aliases = set(aliases_in(response))
    if len(aliases) != 1 or response in design.columns:
        return 1
    change = np.diff(
        design.evaluate(response, frame)[design.evaluate(min(aliases), frame).argsort()]
    )
    rounding = 1e-9 * np.abs(change).max(initial=0)
    rises, falls = (change > rounding).any(), (change < -rounding).any()
    if rises and falls:
        raise InputError(
            f"{design.formula.spell(response)} both rises and falls with its column, so a limit of "
            "the column is no limit of the response. With censored, use a monotone transform."
        )
    return -1 if falls else 1


def response_transform(design: Design, frame: pd.DataFrame) -> ResponseTransform | None:
    """None unless the response is a strictly monotone function of one column."""
    aliases = set(aliases_in(design.formula.response))
    if len(aliases) != 1 or design.columns[alias := aliases.pop()].kind == "factor":
        return None
    values = design.evaluate(alias, frame)

    def build(node: ast.expr) -> Function:
        operation: Callable[..., Any]
        if isinstance(node, ast.Name) and node.id == alias:
            return lambda y: y
        if isinstance(node, ast.Constant | ast.Name | ast.Attribute):
            constant: Any = node.value if isinstance(node, ast.Constant) else np.pi
            return lambda y: np.float64(constant)
        if isinstance(node, ast.BinOp):
            operation, parts = _OPERATORS[type(node.op)], [build(node.left), build(node.right)]
        elif isinstance(node, ast.UnaryOp):
            operation, parts = _OPERATORS[type(node.op)], [build(node.operand)]
        elif not isinstance(node, ast.Call) or not node.args:
            raise KeyError(ast.unparse(node))
        elif (name := ast.unparse(node.func).removeprefix("np.")) in _AFFINE:
            parts = [build(node.args[0])]
            before, after = parts[0](values), design.evaluate(ast.unparse(node), frame)
            slope = np.ptp(after) / np.ptp(before)
            return lambda y: after[0] + slope * (parts[0](y) - before[0])
        else:
            operation, parts = _FUNCTIONS[name], [build(argument) for argument in node.args]
        return lambda y: operation(*(part(y) for part in parts))

    try:
        function = build(ast.parse(design.formula.response, mode="eval").body)
    except KeyError:  # a comparison, a remainder or a spline
        return None
    grid = np.union1d(values, np.linspace(values.min(), values.max(), 1000))
    grid = grid[np.append(True, np.diff(grid) > 1e-7 * np.ptp(grid))]  # nearer ones may round alike
    with np.errstate(all="ignore"):
        change = np.diff(function(grid))
    if not ((change > 0).all() or (change < 0).all()):
        return None
    return ResponseTransform(function, values, bool(change[0] > 0))
