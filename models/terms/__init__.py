"""The kinds of term, by the call that makes them in a formula."""

from collections.abc import Callable

from cosreg.models.formula import Call
from cosreg.models.terms.base import Setting, Term
from cosreg.models.terms.group import group_terms
from cosreg.models.terms.options import smooth_terms

BUILDERS: dict[str, Callable[[Call, Setting], list[Term]]] = {
    "s": smooth_terms,
    "group": group_terms,
}
