"""How a posterior is computed: the Gibbs kernels, and PyMC step methods made of them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosreg.samplers.pymc.steps.sweep import SweepStep, gibbs_steps
    from cosreg.samplers.pymc.steps.textbook import (
        CoefficientStep,
        GammaStep,
        LatentStep,
        ScaleStep,
        Tau2Step,
    )

__all__ = [
    "CoefficientStep",
    "GammaStep",
    "LatentStep",
    "ScaleStep",
    "SweepStep",
    "Tau2Step",
    "gibbs_steps",
]


def __getattr__(name: str) -> Any:
    # These need PyMC, which takes seconds to import.
    if name in __all__:
        return getattr(import_module("cosreg.samplers.pymc.steps.sweep"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
