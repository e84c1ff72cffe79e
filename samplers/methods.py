"""The methods by name."""

from importlib import import_module

from cosreg.models.errors import check_choice
from cosreg.models.regression import Regression
from cosreg.samplers.sample import Run, Sample

# Modules are named, not imported, so that a method pays only for the libraries that it uses.
METHODS = {
    "gibbs": ("gibbs", "sample_gibbs"),
    "steps": ("through_pymc", "sample_steps"),
    "textbook": ("through_pymc", "sample_textbook"),
    "nuts": ("through_pymc", "sample_nuts"),
}


def choose_method(regression: Regression, method: str) -> str:
    check_choice("method", method, ["auto", *METHODS])
    return "gibbs" if method == "auto" else method


def run_method(regression: Regression, method: str, run: Run) -> Sample:
    module, function = METHODS[method]
    sample: Sample = getattr(import_module(f"cosreg.samplers.{module}"), function)(regression, run)
    return sample
