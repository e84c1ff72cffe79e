"""The calls in a formula that make cosreg's own terms."""

import ast
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from cosreg.models.basics.errors import InputError
from cosreg.models.formula.bars import GROUP, GROUPINGS, is_grouping
from cosreg.models.formula.expressions import aliases_in, check_expression, spell, syntax_tree


@dataclass(frozen=True)
class Call:
    """`s(x, ...)` or `(1 | g)`. An option that names a column holds the column's alias."""

    function: str
    argument: str
    options: dict[str, Any]
    slopes: tuple[str, ...] = field(default=(), kw_only=True)
    """Further inputs: what stands before a bar, or a distributed lag's earlier values."""
    second: str | None = None
    """The z of s(x, z)."""

    @property
    def arguments(self) -> list[str]:
        return [self.argument, *([self.second] if self.second else [])]

    @property
    def sizes(self) -> list[Any]:
        """A surface's basis along each predictor; None where it is not given."""
        given = self.options.get("basis")
        return list(given) if isinstance(given, tuple | list) else [given, given]

    @property
    def grouping(self) -> str | None:
        """The input that labels its groups, if it has any."""
        option = GROUPINGS.get(self.function)
        return self.argument if option == "" else self.options.get(str(option))

    def margin(self, argument: str, calls: Iterable["Call"]) -> "Call | None":
        """The smooth among `calls` that serves as one margin of this surface."""
        by = self.options.get("by")
        smooths = [c for c in calls if (c.function, c.arguments) == (self.function, [argument])]
        smooths = [other for other in smooths if not other.slopes]
        same = [other for other in smooths if other.options.get("by") == by]
        return next(iter(same if by else same + smooths), None)


def with_margins(calls: tuple[Call, ...], factors: Collection[str]) -> tuple[Call, ...]:
    """A surface brings a smooth of each predictor that it bends in, unless the formula has one."""
    whole: list[Call] = []
    for call in calls:
        for argument, size in zip(call.arguments, call.sizes, strict=False) if call.second else []:
            if not (size == 0 or argument in factors or call.margin(argument, [*calls, *whole])):
                by = {key: value for key, value in call.options.items() if key == "by"}
                whole.append(Call(call.function, argument, by))
        whole.append(call)
    return tuple(whole)


def bare(expression: str) -> str:
    """Without a C() around a column."""
    return re.sub(r"^C\((\w+)\)$", r"\1", expression)


def _bare(node: ast.expr) -> str:
    return bare(ast.unparse(node))


def _read_bar(expression: str, aliases: dict[str, str]) -> Call:
    match syntax_tree(expression, aliases).body:
        case ast.Call(
            args=[ast.List(factors), ast.List(slopes), ast.Constant(one), ast.Constant(correlated)]
        ) if is_grouping(grouping := ":".join(dict.fromkeys(map(_bare, factors)))):
            plain = list(map(_bare, slopes))
            smooths = {text: read_call(text, aliases) for text in plain if text[:2] == "s("}
            if any(s.second or s.options.keys() - {"basis"} for s in smooths.values()):
                raise InputError("Before a bar, s() takes one predictor, and no option but basis.")
            curves = {smooth.argument: smooth.options.get("basis") for smooth in smooths.values()}
            lines = dict.fromkeys(smooths[t].argument if t in smooths else t for t in plain)
            options = {"intercept": bool(one), "correlated": bool(correlated), "curves": curves}
            call = Call(GROUP, grouping, options, slopes=tuple(lines))
        case _:
            raise InputError("Write groups as (1 | group).")
    for slope in call.slopes:
        if not aliases_in(slope):
            raise InputError(
                f"{spell(slope, aliases)} cannot stand before a bar: a slope needs a column."
            )
        check_expression(slope, aliases)
    return call


def read_call(expression: str, aliases: dict[str, str]) -> Call:
    if expression.startswith(f"{GROUP}("):
        return _read_bar(expression, aliases)
    call = syntax_tree(expression, aliases).body
    spelled = spell(expression, aliases)
    if not (
        isinstance(call, ast.Call)
        and isinstance(call.func, ast.Name)
        and 1 <= len(call.args) <= 1 + (call.func.id == "s")
    ):
        raise InputError(
            f"{spelled} must have one predictor, or two for a surface s(x, z), then named options "
            "such as basis=20."
        )
    spell_node = _bare if call.args[1:] or GROUPINGS.get(call.func.id) == "" else ast.unparse
    argument, *others = arguments = list(map(spell_node, call.args))
    for predictor in arguments:
        check_expression(predictor, aliases)
        if not aliases_in(predictor):
            raise InputError(
                f"{spelled} must name a column, without quotes; options need names, as in basis=20."
            )
    if argument in others:
        raise InputError(f"{spelled} needs two different predictors.")
    options, earlier = {}, tuple[str, ...]()
    for keyword in call.keywords:
        if keyword.arg == "lags" and isinstance(keyword.value, ast.List):
            earlier = tuple(map(ast.unparse, keyword.value.elts))
            for expression in earlier:
                check_expression(expression, aliases)
            continue
        value = _bare(keyword.value)
        try:
            options[str(keyword.arg)] = value if value in aliases else ast.literal_eval(value)
        except (ValueError, TypeError) as error:
            raise InputError(f"In {spelled}, {keyword.arg} must be a plain value.") from error
    return Call(call.func.id, argument, options, *others, slopes=earlier)
