"""What is believed: formulas, terms, families, priors and their PyMC graphs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosreg.models.graphs.gambling import expectancy_valence, simulate_gambling
    from cosreg.models.graphs.new_data import set_data
    from cosreg.models.graphs.parts import additive_predictor, asymmetric_laplace, cosine_smooth

__all__ = [
    "additive_predictor",
    "asymmetric_laplace",
    "cosine_smooth",
    "expectancy_valence",
    "set_data",
    "simulate_gambling",
]
_MODULES = {
    "expectancy_valence": "gambling",
    "simulate_gambling": "gambling",
    "set_data": "new_data",
}


def __getattr__(name: str) -> Any:
    # These need PyMC, which takes seconds to import.
    if name in __all__:
        module = _MODULES.get(name, "parts")
        return getattr(import_module(f"cosreg.models.graphs.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
