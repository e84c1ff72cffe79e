"""A response such as log(y), as a function of its column: the Jacobian and the inverse."""

import ast
from dataclasses import dataclass, replace
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.data.design import Design
from cosreg.models.formula.expressions import aliases_in, context_for
from cosreg.models.likelihood.family import Family

# Each must take complex numbers, by which the slope is found.
_SCOPE: dict[str, Any] = context_for("") | {"I": np.positive, "abs": lambda z: z * np.sign(z.real)}
_AFFINE = ("center", "scale", "standardize")


@dataclass(frozen=True)
class ResponseTransform:
    """A function that is strictly monotone over the column's fitted `values`."""

    code: CodeType
    """Arithmetic in y."""
    values: Array
    increasing: bool

    def __call__(self, values: Any) -> Any:
        with np.errstate(all="ignore"):
            return eval(self.code, _SCOPE | {"__builtins__": {}, "y": values})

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
    tree, values = ast.parse(design.formula.response, mode="eval"), design.evaluate(alias, frame)
    text = ast.unparse(tree)
    for node in ast.walk(tree):  # outer calls come first
        if isinstance(node, ast.Compare):
            return None
        if isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in _AFFINE:
            call, inner = ast.unparse(node), ast.unparse(node.args[0])
            after, before = design.evaluate(call, frame), design.evaluate(inner, frame)
            slope = np.ptp(after) / np.ptp(before)
            text = text.replace(call, f"({after[0]} + {slope} * (({inner}) - {before[0]}))")
    code = compile(text.replace("np.", "").replace(alias, "y"), "<response>", "eval")
    transform = ResponseTransform(code, values, increasing=True)
    grid = np.union1d(values, np.linspace(values.min(), values.max(), 1000))
    grid = grid[np.append(True, np.diff(grid) > 1e-7 * np.ptp(grid))]  # nearer ones may round alike
    try:
        transform(values + 0j)
    except (NameError, TypeError):  # a spline or a remainder
        return None
    with np.errstate(all="ignore"):
        change = np.diff(transform(grid))
    if not ((change > 0).all() or (change < 0).all()):
        return None
    return replace(transform, increasing=bool(change[0] > 0))
