"""Formulas, split into a response, linear terms and the calls that make cosreg's own terms.

formulaic does the parsing. Before it runs, every column is replaced by a plain alias, so any
name works anywhere; after it, each expression is checked against a list of what may be called.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula

from cosreg.models.basics.errors import InputError
from cosreg.models.formula.aliases import alias_columns, column_names, refuse_dots_in_calls
from cosreg.models.formula.bars import GROUP, expand_bars, inside_call, is_grouping
from cosreg.models.formula.calls import Call, bare, read_call
from cosreg.models.formula.dots import default_terms, quoted, replace_smooths_of_dot
from cosreg.models.formula.expansion import check_interactions, limited_parser
from cosreg.models.formula.expressions import aliases_in, check_expression, check_limits, spell
from cosreg.models.formula.lags import Lag, expand_lags

_BAR_CALL = re.compile(rf"{GROUP}\(.*?\], [01], [01]\)")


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
    functions: tuple[str, ...]
    saved: bool
    pending: bool
    """Whether an s(.) is still read as a plain dot."""
    further: dict[str, "Formula"] = field(default_factory=dict)
    """The right-hand sides of other parameters. All share these columns and aliases."""
    lags: dict[str, Lag] = field(default_factory=dict)
    """Those of `columns` that no table has, by name."""

    @property
    def predictor_expressions(self) -> list[str]:
        factors = [factor.expr for term in self.linear for factor in term.factors]
        factors += [slope for call in self.calls for slope in call.slopes]
        for part in self.further.values():
            factors += part.predictor_expressions
        return list(dict.fromkeys([*factors, *(x for call in self.calls for x in call.arguments)]))

    @property
    def main_effects(self) -> list[str]:
        """The linear terms that are no products, without any C()."""
        single = (str(term) for term in self.linear if len(term.factors) == 1)
        return [bare(text) for text in single if aliases_in(text)]

    @property
    def arithmetic(self) -> list[str]:
        """The predictors' expressions that are no groupings."""
        return [each for each in self.predictor_expressions if not is_grouping(each)]

    def names_in(self, *expressions: str) -> list[str]:
        """The columns that these use, once each."""
        return list(dict.fromkeys(self.columns[alias] for alias in aliases_in(*expressions)))

    def spell(self, expression: str) -> str:
        """The expression with the columns' own names."""
        return spell(expression, self.columns)

    def source(self, expression: str) -> str:
        """The same, as it must be typed."""
        typed = {name: lag.source for name, lag in self.lags.items()}
        names = {alias: typed.get(name) or quoted(name) for alias, name in self.columns.items()}
        return spell(f"C({expression})" if is_grouping(expression) else expression, names)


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
    plain_text = text if saved else replace_smooths_of_dot(text, _as_plain_dot)
    if not saved:
        refuse_dots_in_calls(plain_text)
    unlagged, lags = expand_lags(plain_text, columns)
    given = dict.fromkeys([*columns, *lags]), [*reserved, *lags], known or {}
    aliased, aliases = alias_columns(expand_bars(unlagged), *given)
    if not response:
        right = aliased.strip().removeprefix("~")
        if "~" in right or not right.strip():
            raise InputError(f"The formula {text!r} must be a right-hand side, such as 's(x) + g'.")
        aliased = f"1 ~ {right}"
    if not saved:
        _refuse_slips(text, aliased, aliases)
    parsed = _parse(text, aliased, aliases, saved)
    responses = [factor.expr for term in parsed.lhs for factor in term.factors]
    if response and (len(responses) != 1 or not aliases_in(responses[0])):
        raise InputError(f"The formula {text!r} needs one response; wrap arithmetic in I(...).")
    check_expression(responses[0], aliases)

    linear, calls = _split_terms(parsed.rhs, functions, aliases)
    used = set(aliases_in(responses[0], *map(str, parsed.rhs)))
    for time in dict.fromkeys(lag.time for lag in lags.values()):  # folds need it
        alias, its = alias_columns(f"`{time}`", columns, (), {**(known or {}), **aliases})
        aliases, used = aliases | its, used | {alias}
    names = set(aliases.values()).union(*([lag.column, *lag.keys] for lag in lags.values()))
    formula = Formula(
        text,
        responses[0] if response else "",
        SimpleFormula(linear),
        tuple(calls),
        columns={alias: name for alias, name in aliases.items() if alias in used},
        mentioned=tuple(name for name in dict.fromkeys(columns) if name in names - lags.keys()),
        reserved=tuple(reserved),
        functions=tuple(functions),
        saved=saved,
        pending=plain_text != text,
        lags=lags,
    )
    if formula.response in formula.predictor_expressions:
        raise InputError(f"{formula.spell(formula.response)!r} is on both sides of the formula.")
    if not saved:
        check_interactions(parsed.rhs)
        for expression in [*responses, *formula.arithmetic]:
            check_limits(expression, aliases)
    return formula


def written_out(formula: Formula, frame: pd.DataFrame) -> Formula:
    """With each s(.) replaced by its terms, in the text too, so that refits and files keep them."""
    if not any(part.pending for part in (formula, *formula.further.values())):
        return formula
    texts = {name: _text_in_full(part, frame) for name, part in formula.further.items()}
    whole = _parse_again(formula, _text_in_full(formula, frame))
    return with_further(whole, texts, formula.mentioned)


def with_terms(formula: Formula, terms: list[str]) -> Formula:
    """With these added to its text."""
    texts = {name: part.text for name, part in formula.further.items()}
    whole = _parse_again(formula, " + ".join([formula.text, *terms]))
    return with_further(whole, texts, formula.mentioned)


def _parse_again(formula: Formula, text: str) -> Formula:
    given = formula.mentioned, formula.functions, formula.reserved
    return parse_formula(text, *given, response=bool(formula.response))


def _as_plain_dot(options: str) -> str:
    """Until the rows are known, s(.) only has to say which columns it needs."""
    if re.search(r"\blags\s*=", options):
        raise InputError("s(.) takes no lags. Write s(x, lags=k, time=t) for each column.")
    return " + ".join([".", *map("`{}`".format, sorted(column_names(options)))])


def _text_in_full(formula: Formula, frame: pd.DataFrame) -> str:
    if not formula.pending:
        return formula.text
    rest = replace_smooths_of_dot(formula.text, lambda _: "1")
    others = _parse_again(formula, rest)
    # A column has its place if it has a term, smooth, grouping or offset; not by an interaction.
    arguments = (each for call in others.calls for each in call.arguments)
    placed = others.names_in(*others.main_effects, *arguments)
    names = [formula.columns.get(str(term)) for term in formula.linear]

    def terms(options: str) -> str:
        taken = {None, *placed, *column_names(options)}
        found = default_terms(frame[[name for name in names if name not in taken]], options)
        if not found and re.search(r"(?<![\w.])0\s*\+|\+\s*0|-\s*1", rest):
            raise InputError(f"No column is left for s(.) in {formula.text!r}; leave it out.")
        return " + ".join(found) or "1"

    return replace_smooths_of_dot(formula.text, terms)


def with_further(
    formula: Formula, texts: Mapping[str, object], columns: Collection[str]
) -> Formula:
    """The formula with a right-hand side for each of some other parameters."""
    known, further, mentioned = dict(formula.columns), {}, set(formula.mentioned)
    given = columns, formula.functions, [*formula.reserved, *formula.names_in(formula.response)]
    for name, text in texts.items():
        if not isinstance(text, str):
            raise InputError(f"{name} must be a right-hand side such as 's(x) + g'; got {text!r}.")
        part = parse_formula(text, *given, saved=formula.saved, response=False, known=known)
        if formula.response in part.predictor_expressions:
            raise InputError(f"{name} cannot depend on the response.")
        further[name], known = part, known | part.columns
        mentioned.update(part.mentioned)
    ordered = tuple(name for name in dict.fromkeys(columns) if name in mentioned)
    lags = {name: lag for part in (formula, *further.values()) for name, lag in part.lags.items()}
    return replace(formula, columns=known, mentioned=ordered, further=further, lags=lags)


def _refuse_slips(text: str, aliased: str, aliases: dict[str, str]) -> None:
    """What formulaic would read as something that was not meant."""
    if aliased.count("~") != 1 or not all(side.strip() for side in aliased.split("~")):
        raise InputError(f"The formula {text!r} must have the form 'response ~ terms'.")
    if re.search(r"-\s*offset\(", aliased):
        raise InputError("A minus sign removes a term. To subtract an offset, write offset(-x).")
    # Outside a call, a power of one column would quietly mean the column itself.
    for power in re.finditer(r"(_v\d+_)\s*(\^|\*\*)\s*(\d+)", aliased):
        if power[2] == "^" or not inside_call(aliased, power.start()):
            raise InputError(f"For a power in a formula, write I({aliases[power[1]]}**{power[3]}).")


def _parse(text: str, aliased: str, aliases: dict[str, str], saved: bool) -> Any:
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
    return parsed


def _split_terms(
    terms: SimpleFormula, functions: Collection[str], aliases: dict[str, str]
) -> tuple[list[Any], list[Call]]:
    """The linear terms, and the calls of `functions`."""
    linear, calls = [], []
    for term in terms:
        expressions = [factor.expr for factor in term.factors]
        if not any(expression.partition("(")[0] in functions for expression in expressions):
            for expression in expressions:
                check_expression(expression, aliases)
            linear.append(term)
        elif len(expressions) == 1:
            calls.append(read_call(expressions[0], aliases))
        else:
            spelled = spell(_BAR_CALL.sub("(... | ...)", str(term)), aliases)
            raise InputError(
                f"{spelled} is not possible: smooths, groups and offsets cannot be part of an "
                "interaction. For curves that differ by a column, write s(x, by=column)."
            )
    return linear, calls
