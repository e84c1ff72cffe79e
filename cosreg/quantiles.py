"""Several quantiles of one response."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.problems.checks import warn_of_problems
from cosreg.diagnostics.style import Figure
from cosreg.fit import Fit, Fitted
from cosreg.model import FIT_OPTIONS, MODEL_OPTIONS, Model, as_fit, check_names, split_options
from cosreg.models.basics.arrays import Indices
from cosreg.models.basics.errors import (
    InputError,
    check_choice,
    check_count,
    check_probability,
    check_switch,
    listing,
    warning_once,
)
from cosreg.models.basics.streams import representative_rows
from cosreg.plots.coefficients import plot_coefficients
from cosreg.plots.figure import plot_fits
from cosreg.questions.coupling import COMPARED, matched_orders
from cosreg.questions.distributions import ByLevels
from cosreg.questions.lazy import lazily, table_in
from cosreg.questions.levels import chances_of, observations_of, quantiles_of
from cosreg.questions.population import for_groups
from cosreg.results.centiles import levels_as_given
from cosreg.samplers.methods.dispatch import sample_posteriors
from cosreg.samplers.posterior import Posterior, posterior_of
from cosreg.samplers.runtime.progress import progress_bar
from cosreg.samplers.runtime.sample import Run
from cosreg.storage.saved import save

if TYPE_CHECKING:
    import xarray as xr


class QuantileFits(Fitted, Mapping[float, Fit]):
    """Maps each level, in rising order, to its `Fit`. Together they are a distribution."""

    _by_level = True

    def __init__(self, fits: Mapping[float, Fit]) -> None:
        self._fits = dict(sorted(fits.items()))
        self._posteriors: list[Posterior] = list(map(posterior_of, self._fits.values()))
        first = self._posteriors[0]
        if len(self) > 1 and all(
            other.sample.shape == first.sample.shape
            and np.array_equal(other.regression.y, first.regression.y)
            for other in self._posteriors
        ):
            for fit in self._fits.values():
                fit.__couple__(self._order_of)

    @cached_property
    def _orders(self) -> Indices:
        """One for all rows and calls, so that a draw is always the same curve."""
        regression, correlation = self._posteriors[0].regression, self._correlation
        assert correlation is not None
        some = regression.covariates.take(representative_rows(regression.weights, COMPARED)[0])
        curves = [fit.regression.linear_predictor(some, fit.draws) for fit in self._posteriors]
        return matched_orders(np.stack(curves, axis=1), correlation)

    def _order_of(self, fit: Fit) -> Indices:
        return np.asarray(self._orders[list(self.values()).index(fit)])

    def __getitem__(self, level: float) -> Fit:
        if level in self._fits:
            return self._fits[level]
        for fitted, fit in self._fits.items():  # np.arange gives 0.30000000000000004 for 0.3
            if isinstance(level, float) and math.isclose(fitted, level, rel_tol=1e-12):
                return fit
        raise KeyError(f"The level {level!r} was not fitted; the levels are {listing(self, 20)}.")

    def __iter__(self) -> Iterator[float]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def terms(self, *, prob: float = 0.9, linear: bool | None = None) -> pd.DataFrame:
        """Each fit's terms, by level."""
        tables = {level: fit.terms(prob=prob, linear=linear) for level, fit in self.items()}
        return pd.concat(tables, names=["quantile", "term"])

    def summary(self, *, prob: float = 0.9) -> pd.DataFrame:
        """Each fit's summary, by level."""
        tables = {level: fit.summary(prob=prob) for level, fit in self.items()}
        return pd.concat(tables, names=["quantile", None])

    def predict(
        self,
        data: Any = None,
        *,
        extrapolate: str = "warn",
        groups: str = "fitted",
        quantile: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """The estimated quantiles, one column for each level.

        Each row is sorted, so the quantiles never cross. Sorting cannot take them further from
        the truth (Chernozhukov, Fernandez-Val and Galichon 2010).

        `quantile` asks for any levels, which are interpolated in their log odds. Beyond the outer
        ones the tails are exponential, and `extrapolate` applies. As in `Fit.predict`, these are
        in y's own units, even if the response is log(y).
        """
        if table := table_in(self._posteriors[0], data):
            options = {"extrapolate": extrapolate, "groups": groups, "quantile": quantile}
            return lazily(self, self._posteriors[0], "predict", table, **options)
        posteriors = [for_groups(posterior, groups) for posterior in self._posteriors]
        rows = posteriors[0].rows(data, extrapolate)
        if quantile is None:
            estimates = np.column_stack([posterior.mean_eta(rows) for posterior in posteriors])
            return pd.DataFrame(np.sort(estimates, axis=1), rows.index, list(self))
        return quantiles_of(posteriors, rows, levels_as_given(quantile), extrapolate)

    def _chances(self, data: Any, above: Any, prob: float, extrapolate: str) -> pd.DataFrame:
        levels = ByLevels(self._posteriors, "probability()", extrapolate)
        return chances_of(levels, self._posteriors[0].rows(data, extrapolate), above, prob)

    def predict_draws(
        self,
        data: Any = None,
        *,
        extrapolate: str = "warn",
        kind: str = "curve",
        seed: int | None = None,
        groups: str = "fitted",
    ) -> "xr.DataArray":
        """As `Fit.predict_draws`. Curves have a last dimension, `quantile`, and may cross.

        New observations are from the distribution that `predict` gives with `quantile`, widened
        by the doubt about its centre. They are on the scale of the formula's left side.
        """
        import xarray as xr

        if check_choice("kind", kind, ("curve", "observation")) == "curve":
            with warning_once():
                options: Any = {"extrapolate": extrapolate, "groups": groups}
                each = [fit.predict_draws(data, **options) for fit in self.values()]
            return xr.concat(each, pd.Index(self, name="quantile")).transpose(..., "quantile")
        if data is None:
            self._posteriors[0].specification.require_rows("predict_draws() without data")
        posteriors = [for_groups(posterior, groups) for posterior in self._posteriors]
        levels = ByLevels(posteriors, "A new observation", extrapolate)
        seed = None if seed is None else check_count("seed", seed, 0)
        return observations_of(levels, posteriors[0].rows(data, extrapolate), seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, data included, that `cosreg.load` and ArviZ open.

        It keeps the groups and variables that were added to each level's `idata`.
        """
        save(self._posteriors, [fit.__additions__() for fit in self.values()], path, several=True)

    def plot(
        self,
        *,
        prob: float = 0.9,
        simultaneous: bool = False,
        terms: str | Sequence[str] | None = None,
        ax: Any = None,
    ) -> Figure:
        """The data with every level's curve and band; one panel for each predictor.

        More than five levels draw a fan, without bands.
        `terms` and `ax` are as in `Fit.plot`.
        """
        prob, joint = check_probability("prob", prob), check_switch("simultaneous", simultaneous)
        return plot_fits(self._posteriors, prob, joint, terms, ax)

    def plot_coefficients(
        self, *, prob: float = 0.9, terms: str | Sequence[str] | None = None, ax: Any = None
    ) -> Figure:
        """Each linear coefficient, with its interval, against the level.

        The straight lines of smooths, and then the intercept, are left out. `terms` chooses
        coefficients by their names in `summary`, and `ax` is Axes to draw in, one for each.
        """
        prob = check_probability("prob", prob)
        return plot_coefficients(list(self), self._posteriors, prob, terms, ax)


@warning_once(by_level=True)
def fit_quantiles(
    formula: str, data: Any, quantiles: Iterable[float], *, executor: Any = None, **options: Any
) -> QuantileFits:
    """Fit each level separately. `options` are those of `Model` and of `Model.fit`.

    `executor`, a concurrent.futures executor or a Dask client, runs the levels' chains. The draws
    are the same with and without one.
    """
    if isinstance(quantiles, str) or not isinstance(quantiles, Iterable):
        raise InputError(
            f"quantiles must be a list of levels such as [0.1, 0.9]; got {quantiles!r}."
        )
    given = [check_probability("Each quantile", level) for level in quantiles]
    levels = sorted(float(f"{level:.15g}") for level in given)
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"quantiles must hold at least one level, and none twice; got {levels}.")
    if options.get("family", "quantile") != "quantile":
        raise InputError("fit_quantiles fits the quantile family only; use Model for the others.")
    check_names("fit_quantiles", options, {*MODEL_OPTIONS, *FIT_OPTIONS} - {"quantile"})
    of_model, of_fit = split_options(options)
    method, run = of_fit.pop("method", "auto"), Run.of(of_fit)
    with progress_bar(run.progressbar, "Starting") as bar:
        outer = max(levels, key=lambda level: abs(level - 0.5))  # whose interactions serve all
        first = Model(formula, data, quantile=outer, **of_model).__specification__()
        specifications = [first if level == outer else first.at_level(level) for level in levels]
        posteriors = sample_posteriors(specifications, method, run, executor)
        bar.restart("Checking")
        for posterior in posteriors:
            warn_of_problems(posterior)
    return QuantileFits(dict(zip(levels, map(as_fit, posteriors), strict=True)))
