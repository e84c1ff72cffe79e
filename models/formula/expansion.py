"""formulaic's parser, with a limit on how many terms the operators multiply out to."""

import itertools
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import OrderedSet

from cosreg.models.basics.errors import InputError

MOST_INTERACTIONS = 2000
_MOST_PRODUCTS = 25 * MOST_INTERACTIONS  # before repeats are removed


def limited_parser() -> Any:
    return DefaultFormulaParser(operator_resolver=_LimitedOperators())


def check_interactions(terms: Any) -> None:
    _require(sum(len(term.factors) > 1 for term in terms) <= MOST_INTERACTIONS)


def _require(within_limit: bool) -> None:
    if not within_limit:
        raise InputError(
            f"The formula multiplies out to more than {MOST_INTERACTIONS:,} interactions, which is "
            "the limit. Keep to the low orders, as in (a + b + c)**2, or use fewer columns."
        )


class _LimitedOperators(DefaultOperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Any]:
        limited = {"*": _crossed, ":": _products, "**": _power, "^": _power}
        operators = list(super().operators)
        for operator in operators:  # formulaic calls to_terms with the operands and a context
            operator.to_terms = limited.get(operator.symbol, operator.to_terms)
        return operators


def _products(left: Any, right: Any, context: Any = None) -> Any:
    _require(len(left) * len(right) <= _MOST_PRODUCTS)
    terms = OrderedSet(one * other for one, other in itertools.product(left, right))
    check_interactions(terms)
    return terms


def _crossed(left: Any, right: Any, context: Any = None) -> Any:
    return left | right | _products(left, right)


def _power(base: Any, exponent: Any, context: Any = None) -> Any:
    """One factor at a time, where formulaic would list all len(base)**exponent products."""
    text = " + ".join(map(str, exponent))
    if not text.isdecimal() or not int(text):
        raise InputError("In a formula, (a + b)**n needs a whole number n, at least 1.")
    terms = base
    for _ in range(min(int(text), len(base)) - 1):
        terms = _products(terms, base)
    return terms
