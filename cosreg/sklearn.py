"""Estimators for scikit-learn, which the extra `cosreg[sklearn]` installs."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from cosreg.fit import fits_in
from cosreg.model import FIT_OPTIONS, MODEL_OPTIONS, Model, check_names, split_options
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import InputError, listing
from cosreg.models.columns.frames import as_frame, as_series
from cosreg.models.data.per_row import read_per_row
from cosreg.models.formula.dots import quoted
from cosreg.models.likelihood.supports import LOG, Ranks, Successes
from cosreg.models.new_rows import NewRows, read_responses
from cosreg.quantiles import QuantileFits, fit_quantiles
from cosreg.results.centiles import are_numbers, ordinal_levels, response_levels
from cosreg.results.predictions import centre, is_bounded, parameters_at
from cosreg.samplers.posterior import Posterior, posterior_of

try:
    from sklearn import metrics
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import multiclass, validation
except ImportError as error:
    raise ImportError('cosreg.sklearn needs scikit-learn: install "cosreg[sklearn]".') from error

__all__ = ["Classifier", "Regressor"]

_OF_CLASSES = "logit", "probit", "multinomial", "ordinal"
_OWN_DEFAULTS: dict[str, Any] = {"seed": 0, "progressbar": False, "extrapolate": "warn"}
_DEFAULTS = MODEL_OPTIONS | FIT_OPTIONS | _OWN_DEFAULTS


class _Estimator(BaseEstimator):  # type: ignore[misc]
    _defaults: ClassVar[dict[str, Any]] = _OWN_DEFAULTS

    def __init__(self, formula: str | None = None, **options: Any) -> None:
        self.formula = formula
        self._options = options

    # scikit-learn allows an instance no public attribute that its signature does not name.
    def __getattr__(self, name: str) -> Any:
        if name not in _DEFAULTS and name not in vars(self).get("_options", {}):
            return object.__getattribute__(self, name)
        options = _DEFAULTS | self._own_defaults | vars(self).get("_options", {})
        return options[name]

    @property
    def _own_defaults(self) -> dict[str, Any]:
        return self._defaults | {"interactions": self.formula is None}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _DEFAULTS:
            self.set_params(**{name: value})
        else:
            super().__setattr__(name, value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"formula": self.formula, **self._options}

    def set_params(self, **params: Any) -> Self:
        check_names("The estimator", params, {*_DEFAULTS, *self.get_params()})
        self.formula = params.pop("formula", self.formula)
        self._options = self._options | params
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` multiplies each row's log-likelihood, so 2 counts a row twice."""
        options = self._own_defaults | self._options
        check_names("The estimator", options, {"formula", *_DEFAULTS})
        if y is None:
            raise InputError("The estimator requires y to be passed, but the target y is None.")
        table = self._table(X, reset=True)
        y, weights = _response(y, table), np.ones(len(table))
        if sample_weight is not None:
            if options.get("weights") is not None:
                raise InputError("Give the option weights or sample_weight, not both.")
            options["weights"] = _weights(sample_weight, table)
            weights = read_per_row("weights", options["weights"], table)
        y = self._as_response(y, weights, options)
        response, right = self._sides(table)
        if self.formula is None:
            table = table.dropna(axis=1, how="all")
        formula = f"{quoted(response)} ~ {right}"
        of_model, of_fit = split_options(options)
        table = table.assign(**{response: y})
        self.fit_: Any
        if np.ndim(of_model.get("quantile", 0)):
            if self.family != "quantile":
                raise InputError("Several levels are for the quantile family; leave family out.")
            levels = of_model.pop("quantile")
            self.fit_ = fit_quantiles(formula, table, levels, **of_model, **of_fit)
        else:
            self.fit_ = Model(formula, table, **of_model).fit(**of_fit)
        self.formula_ = posterior_of(fits_in(self.fit_)[0]).design.formula.text
        return self

    def _fitted(self, X: Any) -> tuple[Posterior, pd.DataFrame]:
        validation.check_is_fitted(self, "fit_")
        return posterior_of(fits_in(self.fit_)[0]), self._table(X, reset=False)

    def _as_response(self, y: pd.Series, weights: Array, options: dict[str, Any]) -> pd.Series:
        if self.family == "multinomial":
            raise InputError("Classes have no mean or quantile. Use Classifier.")
        return y

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        """A frame keeps its text and dates; anything else must be numbers."""
        if hasattr(X, "columns") or (isinstance(X, Mapping) and not hasattr(X, "shape")):
            table = as_frame(X)
            named = X if isinstance(X, pd.DataFrame) else table
            validation.validate_data(self, named, reset=reset, skip_check_array=True)
        else:
            finite = self.missing != "drop"
            checks = {"ensure_all_finite": finite, "ensure_min_samples": 1 + reset}
            table = pd.DataFrame(validation.validate_data(self, X, reset=reset, **checks))
        numbered = [f"x{k}" for k in range(self.n_features_in_)]
        return table.set_axis(list(getattr(self, "feature_names_in_", numbered)), axis=1)

    def _sides(self, table: pd.DataFrame) -> tuple[str, str]:
        response = "y"
        while response in table:
            response += "_"
        if self.formula is None:
            return response, "s(.)"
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


class Regressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """A `cosreg.Model` with scikit-learn's `fit` and `predict`.

    Parameters
    ----------
    formula
        A right-hand side such as ``"s(age) + sex"``. A name before a ``~`` stands for `y`. An
        array's columns are ``x0``, ``x1`` and so on. The default is ``"s(.)"``, with
        ``interactions=True``.
    **options
        Those of `Model` and `Model.fit`, and `predict`'s `extrapolate`. As there, the default is
        the median. `seed` is 0 and `progressbar` is off, unless given. Each is also an attribute.
        `quantile` may be a list of levels.

    Attributes
    ----------
    fit_
        The `cosreg.Fit` or `QuantileFits`, for bands, plots and checks.
    formula_
        The formula that was fitted, with ``s(.)`` written out and any interactions added.
    """

    def predict(self, X: Any) -> Array:
        """The fitted quantile or mean, in the units of y.

        With `trials` it is the mean count, and for levels that are numbers the mean level. Ordered
        text gives its median level, and text with two values the chance of the second.
        Several quantiles give a column each, in the order given.
        """
        posterior, table = self._fitted(X)
        if isinstance(self.fit_, QuantileFits):
            ranks = np.argsort(np.argsort(self.quantile))
            return np.asarray(self.fit_.predict(table, extrapolate=self.extrapolate))[:, ranks]
        levels = ordinal_levels(posterior)
        if levels is not None and not are_numbers(levels):
            medians = self.fit_.predict(table, quantile=0.5, extrapolate=self.extrapolate)
            return np.asarray(medians["estimate"])
        found = _estimate(posterior, posterior.rows(table, self.extrapolate))
        if posterior.specification.options.get("counted"):
            known = np.isfinite(found)
            found[known] /= posterior.specification.row_scale(table[known])
        return found

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of a constant's loss that the fit removes, in the loss that suits its family.

        That is the pinball loss for a quantile or a median, the Poisson deviance for a
        count or an amount, and otherwise the squared error, which gives R squared. With
        `censored`, the score is the mean log predictive density. Several levels give their mean.
        """
        posterior, table = self._fitted(X)
        fitted, regression = posterior.specification, posterior.regression
        design, family, named = fitted.design, regression.family, fitted.row_columns
        table = table.assign(**{design.formula.spell(design.formula.response): _response(y, table)})
        table = design.with_lags(table)
        name = named.get("sampling_weights", named.get("weights"))
        given: Any = name if name in table else None
        given = given if sample_weight is None else _weights(sample_weight, table)
        weights = read_per_row("weights", given, table)
        kept = weights > 0
        if self.missing == "drop" or design.history:
            used = table.columns.isin([*design.formula.columns.values(), *named.values()])
            kept &= table.loc[:, used].notna().all(axis=1).to_numpy()
        (table, marks), weights = fitted.marks_of(table[kept]), weights[kept]
        rows = posterior.rows(table, self.extrapolate)
        if fitted.options.get("counted"):
            shares = fitted.row_scale(table)
            y, weights = design.evaluate(design.formula.response, table) * shares, weights / shares
        elif isinstance(family.support, Successes | Ranks):
            y = read_responses(regression, design, fitted.frame, table)
            if (numbers := _numbered_levels(posterior)) is not None:
                y = numbers[(y - regression.y.min()).astype(int)]
        else:
            y = design.evaluate(design.formula.response, table)
        if not family.believed:
            regression.require_loss("score")
        elif marks or not family.support.drawn:
            density = posterior.log_predictive(rows, y, fitted.row_scale(table), marks)
            return float(np.average(density, weights=weights))
        if isinstance(self.fit_, QuantileFits):
            curves = self.fit_.predict(table, extrapolate="allow").items()
            each = partial(metrics.d2_pinball_score, y, sample_weight=weights)
            return float(np.mean([each(curve, alpha=level) for level, curve in curves]))
        metric = metrics.r2_score
        if family.name in ("quantile", "student") or family.describe() == "median":
            metric = partial(metrics.d2_pinball_score, alpha=fitted.options["quantile"])
        elif family.support.link.forward is LOG.forward:
            metric = partial(metrics.d2_tweedie_score, power=1)
        return float(metric(y, _estimate(posterior, rows), sample_weight=weights))


class Classifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """The same as `Regressor`, for classes, which `classes_` holds in rising order.

    `family` is by default "logit" for two classes, with the chance of the second, and
    "multinomial" for more. It may also be "probit" or "ordinal".
    """

    _defaults = _OWN_DEFAULTS | {"family": None}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family not in _OF_CLASSES[:2]
        return tags

    def predict_proba(self, X: Any) -> Array:
        """The posterior mean of each class's probability."""
        posterior, table = self._fitted(X)
        rows, family = posterior.rows(table, self.extrapolate), posterior.regression.family
        if posterior.is_binary:
            return np.column_stack([1 - (second := posterior.estimate(rows)), second])
        found = np.full((len(table), len(self.classes_)), np.nan)
        fitted = pd.Index(self.classes_).get_indexer(response_levels(posterior))
        for positions, at in parameters_at(posterior, rows, None):
            found[positions] = 0  # for a class that the weights leave out
            found[positions[:, None], fitted] = np.mean(family.chances(at), axis=2).T
        return found

    def predict(self, X: Any) -> Any:
        """The most probable class."""
        chances = self.predict_proba(X)
        if np.isnan(chances).any():
            raise InputError("A row with a missing predictor has no class. Leave such rows out.")
        return self.classes_[chances.argmax(axis=1)]

    def _as_response(self, y: pd.Series, weights: Array, options: dict[str, Any]) -> pd.Series:
        known = np.asarray(y.dropna() if self.missing == "drop" else y)
        validation.assert_all_finite(known, input_name="y")
        multiclass.check_classification_targets(known)
        self.classes_ = np.unique(known)
        if y[weights > 0].nunique() < 2:
            raise InputError("y has only one class in the rows whose weight is not zero.")
        family = options["family"] = self.family or _OF_CLASSES[2 * (len(self.classes_) > 2)]
        if family not in _OF_CLASSES or self.trials is not None:
            raise InputError(f"Classifier takes the family {listing(_OF_CLASSES)}, without trials.")
        if family in _OF_CLASSES[:2] and len(self.classes_) > 2:
            raise InputError(
                f"Only binary classification is supported by family={family!r}, but y has "
                f"{len(self.classes_)} classes. Leave family out."
            )
        if family in _OF_CLASSES[2:]:
            return y.cat.remove_unused_categories() if y.dtype == "category" else y
        return (y == self.classes_[1]).astype(float).where(y.notna())


def _numbered_levels(posterior: Posterior) -> Array | None:
    """The values of a y that the model knows only by their order, if they are numbers."""
    binary = posterior.is_binary and not posterior.specification.options.get("counted")
    levels = response_levels(posterior) if binary else ordinal_levels(posterior)
    numbered = levels is not None and len(levels) > 1 and are_numbers(levels)
    return np.asarray(levels, float) if numbered else None


def _estimate(posterior: Posterior, rows: NewRows) -> Array:
    family, numbers = posterior.regression.family, _numbered_levels(posterior)
    found, first = np.full(len(rows.index), np.nan), posterior.regression.y.min()
    for positions, at in parameters_at(posterior, rows, None):
        if numbers is None:
            values = family.estimate(at)
        else:
            steps = enumerate(np.diff(numbers))
            values = numbers[0] + sum(step * family.noise(at).sf(first + k) for k, step in steps)
        found[positions] = centre(values, always_mean=is_bounded(family))
    return found


def _response(y: Any, table: pd.DataFrame) -> pd.Series:
    """By position, as scikit-learn pairs them. A typed column keeps its order of levels."""
    typed = hasattr(y, "null_count") or isinstance(y, pd.Series | pd.Categorical)
    if not typed or hasattr(y, "columns"):
        y = validation.column_or_1d(y, warn=True)
    values = as_series(y, "y").infer_objects()
    validation.check_consistent_length(table, values)
    return values.set_axis(table.index)


def _weights(given: Any, table: pd.DataFrame) -> Array:
    weights = np.asarray(given)
    return weights if weights.ndim else np.full(len(table), weights)
