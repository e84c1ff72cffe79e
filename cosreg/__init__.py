"""Bayesian regression with cosine-series smooths."""

from cosreg import datasets, diagnostics, models, samplers
from cosreg.fit import Fit
from cosreg.inspection import inspect_predictor
from cosreg.loading import load
from cosreg.model import Model
from cosreg.models.basics.errors import ConvergenceWarning, CosregWarning, InputError
from cosreg.models.priors.given import NormalGamma, Priors
from cosreg.pooling import pool
from cosreg.quantiles import QuantileFits, fit_quantiles
from cosreg.questions.estimates import Estimates

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "CosregWarning",
    "Estimates",
    "Fit",
    "InputError",
    "Model",
    "NormalGamma",
    "Priors",
    "QuantileFits",
    "datasets",
    "diagnostics",
    "fit_quantiles",
    "inspect_predictor",
    "load",
    "models",
    "pool",
    "samplers",
]
