"""`Model`: checked input, and the one posterior that it fixes."""

import copy
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosreg.exact import ExactFit
from cosreg.fit import Fit
from cosreg.models.arrays import Array
from cosreg.models.assembly import assemble
from cosreg.models.design import Design
from cosreg.models.errors import InputError, check_choice, check_positive, suggestion
from cosreg.models.families import FAMILIES
from cosreg.models.families.base import Family
from cosreg.models.families.quantile import Quantile
from cosreg.models.formula import parse_formula
from cosreg.models.priors import NormalGamma, Priors
from cosreg.models.regression import Regression
from cosreg.models.table import as_frame
from cosreg.report import describe_model
from cosreg.rows import read_per_row, usable_rows
from cosreg.samplers.calibration import calibrate
from cosreg.samplers.methods import choose_method, require_room, run_method
from cosreg.samplers.noise import Noise, fit_noise
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.spread import run_spread

_DEFAULTS: dict[str, Any] = {"quantile": 0.5, "scale": "calibrated", "df": 4}


class Model:
    """A regression of one column on others, with smooth terms.

    Parameters
    ----------
    formula
        Such as ``"y ~ s(x) + group"``.
    data
        A pandas or polars DataFrame, or a dict of arrays.
    family
        ``"quantile"``, ``"gaussian"``, ``"student"`` or ``"probit"``.
    quantile, scale
        For the quantile family: the level, and the asymmetric Laplace's scale. That is
        ``"calibrated"`` so that bands cover, ``"estimated"``, or a number.
    df
        For the student family: the degrees of freedom.
    priors
        In the data's units. The defaults follow the data's scale.
    weights
        A column's name or an array. Each row's log-likelihood is multiplied by its weight.
    missing
        ``"raise"``, or ``"drop"`` to leave out, with a warning, the rows that are incomplete or
        in which a function such as ``log(x)`` is not finite.
    precisions
        For the gaussian family: a column's name or an array. Row i has the variance
        sigma2 / precision_i, and still counts as one row.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str = "quantile",
        quantile: float = 0.5,
        scale: str | float = "calibrated",
        df: float = 4,
        priors: Priors | NormalGamma | None = None,
        weights: str | ArrayLike | None = None,
        missing: str = "raise",
        precisions: str | ArrayLike | None = None,
    ) -> None:
        if isinstance(data, str) and not isinstance(formula, str):
            raise InputError("The formula comes first, and then the data.")
        chosen = _choose_family(family, {"quantile": quantile, "scale": scale, "df": df})
        self._scale = _check_scale(scale) if chosen.scale_from_loss else "estimated"
        priors = Priors() if priors is None else priors
        if not isinstance(priors, Priors | NormalGamma):
            raise InputError(
                f"priors must be a Priors or a NormalGamma, not {type(priors).__name__}."
            )
        if isinstance(priors, Priors) and priors.sigma and self._scale != "estimated":
            raise InputError('A prior for sigma needs scale="estimated".')

        if precisions is not None and family != "gaussian":
            raise InputError(f"family={family!r} has no use for precisions; see weights instead.")
        self._options: dict[str, Any] = {
            "family": family,
            "quantile": quantile,
            "scale": scale,
            "df": df,
            "priors": priors,
        }
        self._precision_column = precisions if isinstance(precisions, str) else None

        table, per_row = as_frame(data), {"weights": weights, "precisions": precisions}
        reserved = [name for name in per_row.values() if isinstance(name, str)]
        parsed = parse_formula(formula, list(table.columns), reserved)
        self._frame, numbers = usable_rows(table, parsed, per_row, missing)
        self._design = Design(parsed, self._frame)
        regression = assemble(self._design, self._frame, numbers["weights"], chosen, priors)
        self._uncalibrated = replace(regression, row_scale=1 / numbers["precisions"])

    @classmethod
    def _restored(
        cls,
        design: Design,
        frame: Any,
        regression: Regression,
        options: dict[str, Any],
        scale: str | float,
        precision_column: str | None,
    ) -> "Model":
        """A saved model, for which nothing is chosen from the data again."""
        model = cls.__new__(cls)
        model._design, model._frame, model._options = design, frame, options
        model._scale, model._precision_column = scale, precision_column
        model._uncalibrated = model._regression = regression
        return model

    @cached_property
    def _regression(self) -> Regression:
        regression = self._uncalibrated
        if self._scale == "estimated":
            return regression
        if self._scale == "calibrated":
            return calibrate(regression, self._noise)
        return replace(
            regression, scale_prior=None, row_scale=np.full_like(regression.y, self._scale)
        )

    @cached_property
    def _noise(self) -> Noise:
        return fit_noise(self._uncalibrated)

    def _on_rows(self, rows: Any) -> "Model":
        """The same formula and options on some of the rows."""
        regression, options = self._uncalibrated, dict(self._options)
        options["weights"] = regression.weights[rows]
        if regression.family.name == "gaussian":
            options["precisions"] = 1 / regression.row_scale[rows]
        formula = self._design.formula
        frame = self._frame[rows].reindex(columns=list(formula.mentioned))
        return Model(formula.text, frame, **options)

    def _at_level(self, level: float) -> "Model":
        """The same quantile model at another level."""
        model, regression = copy.copy(self), self._uncalibrated
        model._options = self._options | {"quantile": level}
        if self._scale == "calibrated":
            model._noise = self._noise
        family = Quantile(level)
        family.check_level(regression.weights)
        model._uncalibrated = replace(regression, family=family)
        vars(model).pop("_regression", None)
        return model

    def _row_scale(self, data: Any) -> Array:
        """What multiplies the scale at these rows, for new observations."""
        if self._scale == "calibrated":
            raise InputError(
                "A calibrated quantile fit describes one quantile, not the noise. For the range of "
                "a new observation, use fit_quantiles with levels such as [0.05, 0.95]."
            )
        if data is None:
            return self._regression.row_scale
        precisions = read_per_row("precisions", self._precision_column, as_frame(data))
        return (1.0 if isinstance(self._scale, str) else self._scale) / precisions

    def __repr__(self) -> str:
        return describe_model(self._design.formula.text, self._uncalibrated, self._scale)

    def to_pymc(self, latent: bool = False) -> Any:
        """The `pm.Model` that defines this model; with `latent`, as a mixture over latents."""
        from cosreg.models.graph import build_graph

        return build_graph(self._regression, latent=latent)

    def fit(
        self,
        method: str = "auto",
        *,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 4,
        cores: int | None = None,
        seed: int | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Draw from the posterior, and warn if the result cannot be trusted.

        `method` is "gibbs", "steps", "textbook", "nuts", "vb", "meanfield" or "exact".
        "auto" takes "gibbs" if it can.
        `draws` and `tune` count per chain. The draws depend on `seed` and not on `cores`.
        """
        run = Run(draws, tune, chains, cores, seed, progressbar)
        return self._fit_all([self], method, None, **vars(run))[0]

    @staticmethod
    def _fit_all(
        models: "Sequence[Model]", method: str = "auto", executor: Any = None, **options: Any
    ) -> list[Fit]:
        """Fit models that differ only in their level or their rows."""
        known = [field.name for field in fields(Run)]
        for option in options.keys() - known:
            hint = suggestion(option, ["method", "executor", *known])
            raise InputError(f"There is no option {option!r}. {hint}")
        run = Run(**{"progressbar": True, **options})
        method = choose_method(models[0]._uncalibrated, method)
        require_room(models[0]._uncalibrated, method, run)
        regressions = [model._regression for model in models]
        if executor is None:
            samples = [run_method(regression, method, run) for regression in regressions]
        else:
            samples = run_spread(regressions, method, run, executor)
        fits = [
            model._make_fit(method, sample.require_finite())
            for model, sample in zip(models, samples, strict=True)
        ]
        for fit in fits:
            fit._warn_of_problems()
        return fits

    def _make_fit(self, method: str, sample: Sample) -> Fit:
        return (ExactFit if method == "exact" else Fit)(self, method, sample)


def _choose_family(name: str, options: dict[str, Any]) -> Family:
    kind = FAMILIES[check_choice("family", name, FAMILIES)]
    own = [field.name for field in fields(kind) if field.name in options]
    for option, value in options.items():
        used = option in own or (option == "scale" and kind.scale_from_loss)
        if not used and not np.array_equal(value, _DEFAULTS[option]):
            raise InputError(f"family={name!r} has no use for {option}={value!r}; leave it out.")
    return kind(**{option: options[option] for option in own})


def _check_scale(scale: str | float) -> str | float:
    if isinstance(scale, str):
        return check_choice("scale", scale, ("calibrated", "estimated"))
    return check_positive("scale", scale)
