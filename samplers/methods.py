"""The methods by name."""

from importlib import import_module

from cosreg.models.errors import InputError, check_choice
from cosreg.models.regression import Regression
from cosreg.samplers import exact
from cosreg.samplers.sample import Run, Sample

# Modules are named, not imported, so that a method pays only for the libraries that it uses.
METHODS = {
    "gibbs": ("gibbs", "sample_gibbs"),
    "steps": ("through_pymc", "sample_steps"),
    "textbook": ("through_pymc", "sample_textbook"),
    "nuts": ("through_pymc", "sample_nuts"),
    "vb": ("variational.ascent", "sample_vb"),
    "meanfield": ("variational.ascent", "sample_meanfield"),
    "exact": ("exact", "sample_exact"),
}


def choose_method(regression: Regression, method: str) -> str:
    """The method that will run. One that cannot serve this regression is refused."""
    check_choice("method", method, ["auto", *METHODS])
    if method == "auto":
        return "nuts" if _obstacle(regression, "gibbs") else "gibbs"
    if obstacle := _obstacle(regression, method):
        other = choose_method(regression, "auto")
        raise InputError(
            f'method="{method}" cannot fit this model: {obstacle}. Use method="{other}".'
        )
    return method


def _obstacle(regression: Regression, method: str) -> str | None:
    if method == "exact":
        return exact.obstacle(regression)
    if method == "nuts":
        return None
    return regression.term_obstacle() or (
        None if method in ("vb", "meanfield") else regression.latent_obstacle()
    )


def run_method(regression: Regression, method: str, run: Run) -> Sample:
    module, function = METHODS[method]
    sample: Sample = getattr(import_module(f"cosreg.samplers.{module}"), function)(regression, run)
    return sample
