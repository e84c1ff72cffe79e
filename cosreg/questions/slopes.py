"""The average derivative in a column, by differences."""

import ast
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from cosreg.models.basics import robust
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError
from cosreg.models.basics.streams import stream_for
from cosreg.models.columns.table import Column, select
from cosreg.models.data.encoding import undefined
from cosreg.models.new_rows import nested_in
from cosreg.models.terms.local import Local
from cosreg.models.terms.random_effects import groupings_of
from cosreg.questions.averaging import Averager, Block, Measure
from cosreg.results.effects import around
from cosreg.samplers.posterior import Posterior

_STEP = 1e-5  # of a column's spread
_BREAKS = 500


def has_levels(posterior: Posterior, column: Column) -> bool:
    """Whether any term takes it so, as in x + C(x):z."""
    design = posterior.design
    return any(
        other.kind in ("factor", "flag")
        and (alias not in design.groupings or is_moved(posterior, column.name))
        for alias, other in design.columns.items()
        if other.name == column.name
    )


def is_moved(posterior: Posterior, name: str) -> bool:
    """Whether setting the column puts rows into other groups."""
    design, regression = posterior.design, posterior.regression
    groupings = groupings_of(regression.terms).keys()
    return name in design.formula.names_in(*groupings - {*nested_in(design, regression, name)})


def undefined_at(posterior: Posterior, column: Column, numbers: Array) -> str | None:
    """A function of this column alone that is not finite at one of these values."""
    if column.kind != "number":
        return None
    design, formula = posterior.design, posterior.design.formula
    own = [text for text in formula.arithmetic if formula.names_in(text) == [column.name]]
    flags = undefined(formula, own, pd.DataFrame({column.name: numbers}), design.columns).any()
    return str(flags.idxmax()) if flags.any() else None


def require_slope(posterior: Posterior, column: Column, quantile: float | None) -> None:
    groupings = groupings_of(posterior.regression.terms)
    terms = (term for term in posterior.regression.terms if term.input not in groupings)
    stepped = posterior.design.formula.names_in(*(t.input for t in terms if not t.has_slope))
    jumps = (_jumps(posterior, column, step) for step in _steps(posterior, column.name))
    if has_levels(posterior, column) or column.name in stepped or any(jumps):
        raise InputError(f"The fit moves by steps in {column.name!r}, so use contrast for it.")
    if quantile is not None and posterior.regression.family.support.discrete:
        raise InputError("This response's quantiles move by steps, so use contrast for them.")


def _steps(posterior: Posterior, name: str) -> Iterator[str]:
    """The pieces of the formula that are constant in the column, except at breaks."""
    formula = posterior.design.formula
    for node in (node for text in formula.arithmetic for node in ast.walk(ast.parse(text))):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod | ast.FloorDiv):
            node = ast.BinOp(node.left, ast.FloorDiv(), node.right)
        elif not isinstance(node, ast.Compare):
            continue
        if name in formula.names_in(text := ast.unparse(node)):
            yield f"({text}) * 1"


def _jumps(posterior: Posterior, column: Column, step: str) -> bool:
    """Whether the fit differs across a break, as with x > 1 but not with (x > 1) * (x - 1).

    The breaks are found by bisection, between some rows and the ends of the column.
    """

    def at(x: Array) -> pd.DataFrame:
        return table.assign(**{column.name: column.restore(x)})

    def gaps() -> Array:
        ends = [posterior.rows(at(x)).covariates for x in (near, far)]
        parts = posterior.regression.predictors
        one, other = (np.array([part.evaluate(end, draw) for part in parts]) for end in ends)
        return np.asarray(np.abs(one - other).max(axis=(1, 2)))

    evaluate, table = partial(posterior.design.evaluate, step), posterior.specification.frame
    x, own = column.numbers(table[column.name]), evaluate(table)
    ends = np.array([x.min(), x.max()])
    sides, rows = np.nonzero([evaluate(at(np.full(len(x), end))) != own for end in ends])
    if not len(rows):
        return False
    some = stream_for("breaks").permutation(len(rows))[:_BREAKS]
    rows, far = rows[some], ends[sides[some]]
    table, own, near = table.iloc[rows], own[rows], x[rows]
    draw = {name: values[:1] for name, values in posterior.draws.items()}
    whole = gaps()
    for _ in range(50):
        same = evaluate(at(middle := (near + far) / 2)) == own
        near, far = np.where(same, middle, near), np.where(same, far, middle)
    return bool((gaps() > 1e-5 * whole + 1e-12 * posterior.regression.unit).any())


def slope_in(posterior: Posterior, column: Column, names: list[str], extrapolate: str) -> Measure:
    """The `names` move together, and stay inside the data's range, where all is defined."""
    name = column.name
    fitted = column.numbers(posterior.specification.frame[name])
    values = np.unique(fitted)
    least, greatest = values[[0, -1]]
    step = _STEP * (robust.spread(fitted, posterior.regression.weights) or greatest - least or 1)
    step = max(step, 1e-4) if column.kind == "date" else step  # dates are kept to the second
    # log(x) and log(x + 1) bend on the scale of a small x, however wide the column is.
    small = values[values > 0].min(initial=1) if least >= 0 and column.kind != "date" else np.inf
    steep = undefined_at(posterior, column, np.nextafter([least], -np.inf))
    names_in, terms = posterior.design.formula.names_in, posterior.regression.terms
    jumps = any(isinstance(term, Local) and name in names_in(term.input) for term in terms)

    def total(averager: Averager, block: Block) -> Array:
        averager.read(block.table, extrapolate, {})
        x = column.numbers(select(block.table, [name])[name])
        if steep and (x == least).any():
            at = f"{name} = {column.spell(least)}"
            raise InputError(
                f"{steep} has no slope at {at}. Use contrast, or leave those rows out."
            )
        half = np.clip(1e-4 * np.maximum(x, small), 1e-6 * step, step)
        low, high = around(x, half, values if jumps else None)
        inside = (least <= x) & (x <= greatest)
        low, high = (np.where(inside, end.clip(least, greatest), end) for end in (low, high))
        ends = [column.restore(end) for end in (low, high)]
        low, high = (column.numbers(pd.Series(end, name=name)) for end in ends)
        block = block._replace(weights=block.weights / (high - low))
        moved = (dict.fromkeys(names, end) for end in ends)
        before, after = (averager.total(block, "allow", change) for change in moved)
        return np.subtract(after, before, out=after)

    return total
