"""The families. Each file here that defines one is found by itself."""

import pkgutil
from importlib import import_module
from typing import Any

import numpy as np

from cosreg.models.errors import InputError, check_choice
from cosreg.models.families.base import FAMILIES, Family

__all__ = ["FAMILIES", "choose_family"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

_DEFAULTS: dict[str, Any] = {"quantile": 0.5, "scale": "calibrated", "df": 4}


def choose_family(name: str, options: dict[str, Any]) -> Family:
    """An option that the family has no use for must be at its default."""
    if isinstance(name, str) and name.lower() in ("binomial", "bernoulli", "logistic"):
        raise InputError(f"family={name!r} is called 'logit' here; for counts, add trials.")
    kind = FAMILIES[check_choice("family", name, FAMILIES)]
    for option, value in options.items():
        default: Any = _DEFAULTS.get(option)
        if option not in kind.options and value is not None and not np.array_equal(value, default):
            takers = " or ".join(
                repr(n) for n, other in FAMILIES.items() if option in other.options
            )
            raise InputError(
                f"family={name!r} has no use for {option}. {kind.refusal(option)}"
                f"Leave it out, or use family={takers}."
            )
    return kind.of(options)
