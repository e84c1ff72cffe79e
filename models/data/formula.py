"""Formulas, split into a response, linear terms and the calls that make cosreg's own terms.

formulaic does the parsing. Before it runs, every column is replaced by a plain alias, so any
name works anywhere; after it, each expression is checked against a list of what may be called.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula

from cosreg.models.data.bars import GROUP, NAME, expand_bars, is_grouping
from cosreg.models.data.expansion import check_interactions, limited_parser
from cosreg.models.data.expressions import (
    CONSTANTS,
    CONTRASTS,
    FUNCTIONS,
    aliases_in,
    check_expression,
    check_limits,
    spell,
    syntax_tree,
)
from cosreg.models.errors import InputError, suggestion

_TOKEN = re.compile(
    rf"""(?P<text>"[^"]*"|'[^']*')
    |\bC\(\s*(?P<factor>{NAME})(?=\s*[,)])
    |(?P<number>\.?\d[\d.]*(?:[eE][-+]?\d+)?)
    |(?P<syntax>(?:{NAME})(?=\s*(?:\(|=[^=]))(?<!`))
    |(?P<name>{NAME})
    |[.~]""",
    re.VERBOSE,
)
_BAR_CALL = re.compile(rf"{GROUP}\(.*?\], [01], [01]\)")


@dataclass(frozen=True)
class Call:
    """`s(x, ...)` or `(1 | g)`. An option that names a column holds the column's alias."""

    function: str
    argument: str
    options: dict[str, Any]
    slopes: tuple[str, ...] = field(default=(), kw_only=True)
    """What stands before a bar."""
    second: str | None = None
    """The z of s(x, z)."""

    @property
    def arguments(self) -> list[str]:
        return [self.argument, *([self.second] if self.second else [])]

    def margin(self, argument: str, calls: Iterable["Call"]) -> "Call | None":
        """The smooth among `calls` that serves as one margin of this surface."""
        by = self.options.get("by")
        own = [c for c in calls if (c.function, c.arguments) == (self.function, [argument])]
        same = [other for other in own if other.options.get("by") == by]
        return next(iter(same if by else same + own), None)


@dataclass(frozen=True)
class Formula:
    """A parsed formula, whose expressions are written in the aliases of `columns`."""

    text: str
    response: str
    """Empty if the formula is a right-hand side."""
    linear: SimpleFormula
    calls: tuple[Call, ...]
    columns: dict[str, str]
    """The names of the columns that the response and the terms use, by alias."""
    mentioned: tuple[str, ...]
    """Also those that were subtracted, in the table's order. Parsing the text again needs them."""
    reserved: tuple[str, ...]
    further: dict[str, "Formula"] = field(default_factory=dict)
    """The right-hand sides of other parameters. All share these columns and aliases."""

    @property
    def predictor_expressions(self) -> list[str]:
        factors = [factor.expr for term in self.linear for factor in term.factors]
        factors += [slope for call in self.calls for slope in call.slopes]
        factors += [own for other in self.further.values() for own in other.predictor_expressions]
        return list(dict.fromkeys([*factors, *(call.argument for call in self.calls)]))

    def spell(self, expression: str) -> str:
        """The expression with the columns' own names."""
        return spell(expression, self.columns)


def mentions(text: str) -> Callable[[str], bool]:
    """Tells whether a formula uses a column, before any table is at hand."""
    matches = list(_TOKEN.finditer(expand_bars(text)))
    names = {(m["name"] or m["factor"] or "").strip("`") for m in matches}
    everything = any(match[0] == "." for match in matches)
    return lambda name: name in names or (everything and not re.fullmatch(r"[-+\d.,eE]+", name))


def column_names(text: str) -> set[str]:
    """The names in a formula that can only be columns."""
    names = {m["name"] or m["factor"] or "" for m in _TOKEN.finditer(expand_bars(text))}
    return {name.strip("`") for name in names - {"", *CONSTANTS, *CONTRASTS}}


def only_as_factor(text: str) -> set[str]:
    """The columns that a formula uses in C() or as groups, and nowhere as numbers."""
    matches = list(_TOKEN.finditer(expand_bars(text)))
    factors = {(m["factor"] or "").strip("`") for m in matches}
    return factors - {(m["name"] or "").strip("`") for m in matches}


def is_factor_alias(alias: str) -> bool:
    """Whether the formula asks for this column as a factor, whatever it holds."""
    return alias.startswith("_f")


def parse_formula(
    text: object,
    columns: Collection[str],
    functions: Collection[str],
    reserved: Collection[str] = (),
    *,
    saved: bool = False,
    response: bool = True,
    known: Mapping[str, str] | None = None,
) -> Formula:
    """Parse `text` against a table's columns. A dot stands for all but the `reserved` ones.

    `functions` are those that make terms of cosreg's own. A `saved` formula was fitted once, so
    limits that were set later do not apply to it. Without a `response` it is a right-hand side.
    """
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ s(x)', not {type(text).__name__}.")
    aliased, aliases = _alias_columns(expand_bars(text), columns, reserved, known or {})
    if not response:
        right = aliased.strip().removeprefix("~")
        if "~" in right or not right.strip():
            raise InputError(f"The formula {text!r} must be a right-hand side, such as 's(x) + g'.")
        aliased = f"1 ~ {right}"
    if aliased.count("~") != 1 or not all(side.strip() for side in aliased.split("~")):
        raise InputError(f"The formula {text!r} must have the form 'response ~ terms'.")
    if re.search(r"-\s*offset\(", aliased):
        raise InputError("A minus sign removes a term. To subtract an offset, write offset(-x).")
    # Outside a call, a power of one column would quietly mean the column itself.
    powers = re.finditer(r"(_v\d+_)\s*(\^|\*\*)\s*(\d+)", aliased)
    for power in powers:
        before = aliased[: power.start()]
        if power[2] == "^" or before.count("(") + before.count("{") == before.count(
            ")"
        ) + before.count("}"):
            raise InputError(f"For a power in a formula, write I({aliases[power[1]]}**{power[3]}).")
    try:
        parsed = formulaic.Formula(aliased, _parser=None if saved else limited_parser())
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = spell(str(error).splitlines()[0], aliases)
        hint = " Groups take the form (1 | column)." if "|" in aliased else ""
        raise InputError(f"The formula {text!r} cannot be read: {reason}{hint}") from error
    if not isinstance(parsed.rhs, SimpleFormula) or not isinstance(parsed.lhs, SimpleFormula):
        raise InputError(f"In the formula {text!r}, '|' may appear only as (1 | group).")
    responses = [factor.expr for term in parsed.lhs for factor in term.factors]
    if response and (len(responses) != 1 or not aliases_in(responses[0])):
        raise InputError(f"The formula {text!r} needs one response; wrap arithmetic in I(...).")
    check_expression(responses[0], aliases)

    linear, calls = [], []
    for term in parsed.rhs:
        expressions = [factor.expr for factor in term.factors]
        if not any(expression.partition("(")[0] in functions for expression in expressions):
            for expression in expressions:
                check_expression(expression, aliases)
            linear.append(term)
        elif len(expressions) == 1:
            read = _read_bar if expressions[0].startswith(f"{GROUP}(") else _read_call
            calls.append(read(expressions[0], aliases))
        else:
            spelled = spell(_BAR_CALL.sub("(... | ...)", str(term)), aliases)
            raise InputError(
                f"{spelled} is not possible: smooths, groups and offsets cannot be part of an "
                "interaction. For curves that differ by a column, write s(x, by=column)."
            )
        if response and responses[0] in [
            *expressions,
            *(own for call in calls for own in (*call.arguments, *call.slopes)),
        ]:
            raise InputError(f"{spell(responses[0], aliases)!r} is on both sides of the formula.")
    if not saved:
        check_interactions(parsed.rhs)
        plain = [factor.expr for term in linear for factor in term.factors]
        plain += [slope for call in calls for slope in call.slopes]
        for expression in [*responses, *plain, *(own for call in calls for own in call.arguments)]:
            if not is_grouping(expression):
                check_limits(expression, aliases)
    used = set(aliases_in(" ".join([responses[0], *map(str, parsed.rhs)])))
    names = set(aliases.values())
    return Formula(
        text,
        responses[0] if response else "",
        SimpleFormula(linear),
        _with_margins(calls),
        columns={alias: name for alias, name in aliases.items() if alias in used},
        mentioned=tuple(name for name in dict.fromkeys(columns) if name in names),
        reserved=tuple(reserved),
    )


def with_further(
    formula: Formula,
    texts: Mapping[str, object],
    columns: Collection[str],
    functions: Collection[str],
    saved: bool = False,
) -> Formula:
    """The formula with a right-hand side for each of some other parameters."""
    known, further, mentioned = dict(formula.columns), {}, set(formula.mentioned)
    responses = [formula.columns[alias] for alias in aliases_in(formula.response)]
    for name, text in texts.items():
        if not isinstance(text, str):
            raise InputError(f"{name} must be a right-hand side such as 's(x) + g'; got {text!r}.")
        reserved = [*formula.reserved, *responses]
        own = parse_formula(
            text, columns, functions, reserved, saved=saved, response=False, known=known
        )
        if formula.response in own.predictor_expressions:
            raise InputError(f"{name} cannot depend on the response.")
        further[name], known, mentioned = own, known | own.columns, mentioned | set(own.mentioned)
    ordered = tuple(name for name in dict.fromkeys(columns) if name in mentioned)
    return replace(formula, columns=known, mentioned=ordered, further=further)


def _with_margins(calls: list[Call]) -> tuple[Call, ...]:
    """A surface brings a smooth of each of its predictors, unless the formula has one."""
    whole: list[Call] = []
    for call in calls:
        for argument in call.arguments if call.second else []:
            if not call.margin(argument, [*calls, *whole]):
                by = {key: value for key, value in call.options.items() if key == "by"}
                whole.append(Call(call.function, argument, by))
        whole.append(call)
    return tuple(whole)


def _alias_columns(
    text: str, columns: Collection[str], reserved: Collection[str], known: Mapping[str, str]
) -> tuple[str, dict[str, str]]:
    aliases: dict[str, str] = {}
    taken = set(reserved)

    def alias(token: str, role: str) -> str:
        name = token.strip("`")
        if name not in columns:
            hint = suggestion(name, columns) if columns else "It has no columns at all."
            raise InputError(f"The data has no column {name!r}. {hint}")
        # Numbered by first use, so that columns outside the formula make no difference.
        numbers = {own: int(key[2:-1]) for key, own in {**known, **aliases}.items()}
        key = f"_{role}{numbers.get(name, max(numbers.values(), default=-1) + 1)}_"
        aliases[key] = name
        return key

    def replace(match: re.Match[str]) -> str:
        if match["text"] and re.search(r"[`\\]", match["text"]):
            raise InputError(f"Text in a formula cannot hold a backtick or backslash: {match[0]}")
        if match["factor"]:
            return f"C({alias(match['factor'], 'f')}"
        if match["name"]:
            builtin = match[0] not in columns and match[0] in (*CONSTANTS, *FUNCTIONS)
            inside_call = text.count("(", 0, match.start()) > text.count(")", 0, match.start())
            return match[0] if builtin and inside_call else alias(match[0], "v")
        if match[0] == "~":
            taken.update(aliases.values())
        if match[0] == ".":
            return "(" + " + ".join(alias(name, "v") for name in columns if name not in taken) + ")"
        return match[0]

    return _TOKEN.sub(replace, text), aliases


def _read_bar(expression: str, aliases: dict[str, str]) -> Call:
    def bare(node: ast.expr) -> str:
        return re.sub(r"^C\((\w+)\)$", r"\1", ast.unparse(node))

    match syntax_tree(expression, aliases).body:
        case ast.Call(
            args=[ast.List(factors), ast.List(slopes), ast.Constant(one), ast.Constant(correlated)]
        ) if is_grouping(grouping := ":".join(dict.fromkeys(map(bare, factors)))):
            options = {"intercept": bool(one), "correlated": bool(correlated)}
            call = Call(GROUP, grouping, options, slopes=tuple(map(bare, slopes)))
        case _:
            raise InputError("Write groups as (1 | group).")
    for slope in call.slopes:
        if slope.startswith("s(") or not aliases_in(slope):
            raise InputError(
                f"{spell(slope, aliases)} cannot stand before a bar: a slope needs a column. "
                "For a curve in each group, write s(x, by=group)."
            )
        check_expression(slope, aliases)
    return call


def _read_call(expression: str, aliases: dict[str, str]) -> Call:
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
    argument, *others = arguments = list(map(ast.unparse, call.args))
    for own in arguments:
        check_expression(own, aliases)
        if not aliases_in(own):
            raise InputError(
                f"{spelled} must name a column, without quotes; options need names, as in basis=20."
            )
    if argument in others:
        raise InputError(f"{spelled} needs two different predictors.")
    options = {}
    for keyword in call.keywords:
        value = re.sub(r"^C\((\w+)\)$", r"\1", ast.unparse(keyword.value))
        try:
            options[str(keyword.arg)] = value if value in aliases else ast.literal_eval(value)
        except (ValueError, TypeError) as error:
            raise InputError(f"In {spelled}, {keyword.arg} must be a plain value.") from error
    return Call(call.func.id, argument, options, *others)
