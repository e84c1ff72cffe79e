"""A regressor for scikit-learn, which the extra `cosreg[sklearn]` installs."""

import re
from typing import Any, Self

import numpy as np
import pandas as pd

from cosreg.model import FIT_OPTIONS, MODEL_OPTIONS, Model, split_options
from cosreg.models.arrays import Array
from cosreg.models.data.frames import as_frame
from cosreg.models.errors import InputError, suggestion
from cosreg.samplers.posterior import posterior_of

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import validation
except ImportError as error:
    raise ImportError('cosreg.sklearn needs scikit-learn: install "cosreg[sklearn]".') from error

__all__ = ["Regressor"]

_LEAST_DISTINCT = 5  # with fewer values, the prior would decide a smooth's shape


class Regressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A `cosreg.Model` with scikit-learn's `fit` and `predict`.

    Parameters
    ----------
    formula
        A right-hand side such as ``"s(age) + sex"``. A name before a ``~`` stands for `y`. An
        array's columns are ``x0``, ``x1`` and so on. By default, each numeric column with five or
        more values gets a smooth and any other a linear term; a numeric column that is constant,
        or that follows linearly from earlier ones, is left out.
    **options
        Those of `Model` and `Model.fit`, and `predict`'s `extrapolate`. As there, the default is
        the median. `seed` is 0 and `progressbar` is off, unless given.

    Attributes
    ----------
    fit_
        The `cosreg.Fit`, for bands, plots and checks.
    formula_
        The formula that was fitted.
    """

    def __init__(self, formula: str | None = None, **options: Any) -> None:
        self.formula = formula
        self._options = options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"formula": self.formula, **self._options}

    def set_params(self, **params: Any) -> Self:
        self.formula = params.pop("formula", self.formula)
        self._options = self._options | params
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` multiplies each row's log-likelihood, so 2 counts a row twice."""
        options: dict[str, Any] = {"seed": 0, "progressbar": False} | _checked(self._options)
        if y is None:
            raise InputError("Regressor requires y to be passed, but the target y is None.")
        table = self._table(X, reset=True)
        y = validation.column_or_1d(y, warn=True)
        y = pd.Series(y).infer_objects().to_numpy()
        validation.check_consistent_length(table, y)
        if sample_weight is not None:
            if options.get("weights") is not None:
                raise InputError("Give the option weights or sample_weight, not both.")
            options["weights"] = np.asarray(sample_weight)
        response, right = self._sides(table, options)
        formula = f"{_quoted(response)} ~ {right}"
        of_model, of_fit = split_options(options)
        table[response] = y
        self.fit_ = Model(formula, table, **of_model).fit(**of_fit)
        self.formula_ = formula
        return self

    def predict(self, X: Any) -> Array:
        """The `estimate` of `Fit.predict`: the fitted quantile, mean or probability."""
        validation.check_is_fitted(self, "fit_")
        posterior, table = posterior_of(self.fit_), self._table(X, reset=False)
        return posterior.estimate(posterior.rows(table, self._options.get("extrapolate", "warn")))

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        """A frame keeps its text and dates; anything else must be numbers."""
        if hasattr(X, "columns"):
            table = as_frame(X).copy()
            validation.validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            finite = self._options.get("missing") != "drop"
            checks = {"ensure_all_finite": finite, "ensure_min_samples": 1 + reset}
            table = pd.DataFrame(validation.validate_data(self, X, reset=reset, **checks))
        numbered = [f"x{k}" for k in range(self.n_features_in_)]
        return table.set_axis(list(getattr(self, "feature_names_in_", numbered)), axis=1)

    def _sides(self, table: pd.DataFrame, options: dict[str, Any]) -> tuple[str, str]:
        response = "y"
        while response in table:
            response += "_"
        if self.formula is None:
            marks = ("weights", "precisions", "trials", "censored", "cluster")
            taken = [own for name in marks if isinstance(own := options.get(name), str)]
            return response, _default_terms(table.drop(columns=taken, errors="ignore"))
        if not isinstance(self.formula, str):
            raise InputError(f'formula must be text such as "s(x0) + x1"; got {self.formula!r}.')
        left, _, right = (part.strip() for part in self.formula.rpartition("~"))
        if left and not (left.isidentifier() or re.fullmatch("`[^`]+`", left)):
            raise InputError(
                f"The formula's left side can only name y, but is {left!r}. To transform y, use "
                "sklearn.compose.TransformedTargetRegressor."
            )
        if left.strip("`") in table:
            raise InputError(f"X holds the response {left!r}; pass it as y only.")
        return left.strip("`") or response, right


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    known = sorted(MODEL_OPTIONS | FIT_OPTIONS | {"extrapolate"})
    for name in options.keys() - known:
        raise InputError(f"Regressor has no option {name!r}. {suggestion(name, known)}")
    return options


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _default_terms(table: pd.DataFrame) -> str:
    terms, spanned = [], np.empty((len(table), 0))
    for name, values in table.items():
        if values.nunique() < 2:
            continue
        numeric = pd.api.types.is_numeric_dtype(values)
        if numeric and np.isfinite(x := values.to_numpy(float, na_value=np.nan)).all():
            x = x - x.mean()
            rest = x - spanned @ (spanned.T @ x)
            if np.linalg.norm(rest) < 1e-8 * np.linalg.norm(x):  # as the last one-hot column is
                continue
            spanned = np.column_stack([spanned, rest / np.linalg.norm(rest)])
        smooth = numeric and values.nunique() >= _LEAST_DISTINCT
        terms.append(f"s({_quoted(name)})" if smooth else _quoted(name))
    return " + ".join(terms) or "1"
