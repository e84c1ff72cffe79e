"""The kinds of term, by the call that makes them in a formula."""

from collections.abc import Callable

from cosreg.models.formula import Call
from cosreg.models.terms.base import Setting, Term
from cosreg.models.terms.group import Group, group_terms
from cosreg.models.terms.options import smooth_terms
from cosreg.models.terms.periodic import Periodic
from cosreg.models.terms.shaped import Shaped
from cosreg.models.terms.smooth import By, Smooth
from cosreg.models.terms.warp import Warp

BUILDERS: dict[str, Callable[[Call, Setting], list[Term]]] = {
    "s": smooth_terms,
    "group": group_terms,
}

# Their names and fields are part of the file format.
SAVED_CLASSES = (Smooth, Periodic, Shaped, Group, By, Warp)
