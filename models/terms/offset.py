"""offset(x): a known part of the predictor, with no coefficient."""

from cosreg.models.formula.calls import Call
from cosreg.models.terms.base import Setting, Term, spelled

OFFSET = "offset"


@spelled(OFFSET)
def check_offset(call: Call, setting: Setting) -> list[Term]:
    """It is no term: the predictor adds its input as it is."""
    setting.design.require_numbers(call.argument, setting.frame)
    return []
