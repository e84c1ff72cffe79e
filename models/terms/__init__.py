"""The kinds of term. Each file here that spells one for formulas is found by itself."""

import pkgutil
from importlib import import_module

from cosreg.models.terms.base import BUILDERS

__all__ = ["BUILDERS"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
