"""offset(x): a known part of the predictor, with no coefficient."""

from cosreg.models.basics.errors import InputError
from cosreg.models.formula.calls import Call
from cosreg.models.terms.base import Setting, Term, spelled

OFFSET = "offset"


@spelled(OFFSET)
def check_offset(call: Call, setting: Setting) -> list[Term]:
    """It is no term: the predictor adds its input as it is."""
    if call.options:
        raise InputError(f"offset({setting.design.formula.spell(call.argument)}) takes no options.")
    setting.design.require_numbers(call.argument, setting.frame)
    return []
