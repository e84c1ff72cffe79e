"""A family's kernels, written from its formula. `print(kernels.source)` shows them.

The loss is minus the log density. Its terms are sorted by what they depend on, so that the loop
over the rows holds only those that a change of the predictors can alter.
"""

import copy
import linecache
import zlib
from collections import Counter
from functools import cache
from typing import Any, NamedTuple

from cosreg.models.compiled import kernel, special
from cosreg.models.compiled.primitives import plus
from cosreg.models.likelihood.censoring import tail_cases
from cosreg.models.likelihood.family import Family
from cosreg.models.likelihood.functions import where
from cosreg.models.likelihood.symbols import Symbol, addends, derivative, variable, variables_of


class Kernels(NamedTuple):
    """`inputs[k, i]` is row i's k-th input: the predictors, then what is known of the row."""

    loss: Any
    """(y, inputs, weight, scale, constant): the weighted sum of the terms with a predictor."""
    slopes: Any
    """With one more argument, which it fills: each row's weighted slope in each predictor."""
    scale_loss: Any
    """Like `loss`, for the terms that hold the scale and y alone."""
    has_scale: bool
    """Whether the density depends on the scale at all."""
    scale_loss_has_y: bool
    source: str
    varying_loss: Any = None
    """`loss` without the terms in which no parameter varies by row, if it has any."""


def generate(family: Family, predictors: tuple[str, ...], known: tuple[str, ...] = ()) -> Kernels:
    """`known` may hold "row_scale" and the marks of censoring."""
    if family.kernels and "spread" not in predictors:
        return Kernels(*family.kernels, None, has_scale=False, scale_loss_has_y=False, source="")
    if family.constant_name:  # a symbol, so that all levels and all df share their kernels
        name, family = family.constant_name, copy.copy(family)
        object.__setattr__(family, name, variable("constant"))
    return _generate(family, predictors, known)


@cache
def _generate(family: Family, predictors: tuple[str, ...], known: tuple[str, ...]) -> Kernels:
    at = {name: variable(f"{name}[i]") for name in predictors + known}
    y, p = variable("y[i]"), family.resolve(at | {"scale": variable("scale")})
    moving = {f"{name}[i]" for name in predictors}
    terms = [t for t in addends(-family.logp(y, p)) if variables_of(t) & {*moving, "scale"}]
    apart = [t for t in terms if t.variables <= {"y[i]", "scale", "constant"} and not known]
    loss = sum(term for term in terms if term not in apart)
    tails = [(rows, -tail(y, p, at)) for rows, tail in tail_cases(family, at)]
    cases = [(None, where(at["censored"], 0.0, loss) if "censored" in at else loss), *tails]

    slopes = []
    for rows, part in cases:
        sign = "=" if rows is None else "+="
        stores = [
            (f"slopes[{k}, i] {sign} weight[i] * {{}}", derivative(part, f"{name}[i]"))
            for k, name in enumerate(predictors)
        ]
        slopes.append((rows, stores))
    add = "total = plus(total, weight[i] * {})"
    sources = {
        "loss": _write("loss", "", list(at), [(rows, [(add, part)]) for rows, part in cases]),
        "slopes": _write("slopes", ", slopes", list(at), slopes),
        "scale_loss": _write("scale_loss", "", [], [(None, [(add, sum(apart))])]),
    }
    varying = moving - {f"{name}[i]" for name in family.uniform}
    if family.uniform and not tails:
        part = sum(term for term in terms if term.variables & varying)
        sources["varying_loss"] = _write("varying_loss", "", list(at), [(None, [(add, part)])])
    return Kernels(
        **{name: _compile(source) for name, source in sources.items()},
        has_scale=any("scale" in term.variables for term in terms),
        scale_loss_has_y="y[i]" in variables_of(sum(apart)),
        source="\n".join(sources.values()),
    )


def _write(name: str, more: str, inputs: list[str], cases: list[Any]) -> str:
    """A loop for each case: the rows that it is for, and statements with their formulas."""
    lines = [f"{name} = inputs[{k}]" for k, name in enumerate(inputs)] + ["total = 0.0"]
    lines += [line for rows, statements in cases for line in _loop(rows, statements)]
    heading = f"def {name}(y, inputs, weight, scale, constant{more}):"
    return "\n".join([heading, *_indented(lines), "    return total\n"]).replace("+ -", "- ")


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _loop(rows: Symbol | None, statements: list[tuple[str, Any]]) -> list[str]:
    """A part gets a name if it is used twice, or if it can be taken out of the loop."""
    uses: Counter[Any] = Counter()
    names: dict[Symbol, str] = {}
    before: list[str] = []
    inside: list[str] = []

    def count(formula: Any) -> None:
        uses[formula] += 1
        if uses[formula] == 1:
            for argument in getattr(formula, "arguments", ()):
                count(argument)

    def code(formula: Any, in_loop: bool = True) -> str:
        if not isinstance(formula, Symbol):
            return repr(float(formula))
        if formula.function is None:
            return min(formula.variables)
        if formula not in names:
            by_row = any(name.endswith("[i]") for name in formula.variables)
            text = formula.function.code.format(*(code(a, by_row) for a in formula.arguments))
            if uses[formula] < 2 and by_row == in_loop:
                return text
            names[formula] = f"v{len(names)}"
            (inside if by_row else before).append(f"{names[formula]} = {text}")
        return names[formula]

    for _, formula in statements:
        count(formula)
    inside += [form.format(code(formula)) for form, formula in statements]
    body = inside if rows is None else [f"if {code(rows)}:", *_indented(inside)]
    return [*before, "for i in range(len(y)):", *_indented(body)]


@cache
def _compile(source: str) -> Any:
    # Numba tells cached functions apart by their names.
    name = source.split()[1].partition("(")[0]
    unique = f"{name}_{zlib.crc32(source.encode()):08x}"
    linecache.cache[f"<{unique}>"] = len(source), None, source.splitlines(True), f"<{unique}>"
    scope = vars(special) | {"plus": plus}
    exec(compile(source, f"<{unique}>", "exec"), scope)
    scope[name].__name__ = scope[name].__qualname__ = unique
    setattr(special, unique, kernel(scope[name]))  # where its cached callers will look for it
    return getattr(special, unique)
