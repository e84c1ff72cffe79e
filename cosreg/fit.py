"""`Fit`: a model's posterior, and what can be asked of it."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.evidence.estimate import Evidence, log_evidence
from cosreg.diagnostics.scored import ScoredResponse
from cosreg.models.arrays import Array
from cosreg.models.errors import (
    InputError,
    check_choice,
    check_count,
    check_probability,
    check_switch,
)
from cosreg.models.new_rows import NewRows
from cosreg.results.centiles import Centiles, check_levels
from cosreg.results.chart import plot_centiles
from cosreg.results.effects import effect_table
from cosreg.results.idata import arviz_groups, log_likelihood_group
from cosreg.results.outliers import outlier_table
from cosreg.results.overview import Overview, overview
from cosreg.results.plot import plot_fits
from cosreg.results.predictions import bands, predictive_draws, simultaneous_bands
from cosreg.results.replicates import predictive_group, prior_groups
from cosreg.results.summary import summary_table
from cosreg.results.terms import terms_table
from cosreg.samplers import compatibility
from cosreg.samplers.posterior import Posterior
from cosreg.storage.additions import Groups, additions, with_additions
from cosreg.storage.saved import save

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_LEAST_LOO_DRAWS = 50  # a Pareto tail is fitted to a fifth of them
_GROUPS = ("posterior_predictive", "prior", "log_likelihood")


class Fit:
    """The result of `Model.fit`. It keeps its `model` and the name of its `method`."""

    def __init__(self, model: Any, posterior: Posterior, added: Groups | None = None) -> None:
        self.model, self.method, self._posterior = model, posterior.method, posterior
        self._loaded = added or {}  # from a file; they wait until `idata` is asked for

    def __posterior__(self) -> Posterior:
        return self._posterior

    def __repr__(self) -> str:
        return self._overview.text()

    def _repr_html_(self) -> str:
        return self._overview.html()

    @cached_property
    def _overview(self) -> Overview:
        return overview([self._posterior], [self.summary()])

    @cached_property
    def idata(self) -> Any:
        """The draws as pm.sample would return them, for ArviZ and PyMC."""
        groups = with_additions(arviz_groups(self._posterior), self._loaded)
        return compatibility.inference_data(groups)

    def extend_idata(self, *groups: str, seed: int | None = None) -> Any:
        """Add these groups to `idata`, in place of any of the same name, and return it.

        "posterior_predictive" has a new response for each draw and fitted row, on the scale of
        the formula's left side. "prior" has 1,000 draws, and brings "prior_predictive" with it.
        "log_likelihood" is what `loo` uses. A calibrated quantile fit has neither predictive.
        """
        if not groups:
            raise InputError(f"Name the groups to add: any of {', '.join(map(repr, _GROUPS))}.")
        for group in groups:
            check_choice("group", group, _GROUPS)
        seed = None if seed is None else check_count("seed", seed, 0)
        of_predictive, of_prior = np.random.default_rng(seed).spawn(2)
        posterior, new = self._posterior, {}
        if "posterior_predictive" in groups:
            if posterior.specification.scale == "calibrated":
                raise InputError(
                    "A calibrated quantile fit describes one quantile, not the noise, so it has no "
                    "posterior predictive. Check it with diagnostics.check_quantile(fit)."
                )
            new["posterior_predictive"] = predictive_group(posterior, of_predictive)
        if "prior" in groups:
            new |= prior_groups(posterior, of_prior)
        if "log_likelihood" in groups:
            new["log_likelihood"] = log_likelihood_group(posterior, self._scored.log_jacobian)
        for name, values in new.items():
            compatibility.add_group(self.idata, name, values)
        return self.idata

    @property
    def elbo(self) -> Array | None:
        """For variational Bayes, the lower bound on the log evidence after each sweep."""
        bounds = self._posterior.sample.notes.get("elbo")
        return None if bounds is None else np.array(bounds) + self._scored.log_jacobian.sum()

    def terms(self, *, prob: float = 0.9) -> pd.DataFrame:
        """A row for each smooth, surface and group term: size, lower, upper, edf and curved.

        `size` is the posterior mean of the effect's sd over the data, on the predictor's scale.
        A smooth includes its line, and a level's curve counts that level's rows. As an sd is never
        negative, an interval above zero is no evidence of an effect. `edf` is the effective degrees
        of freedom, about 4 or 5 even for a straight effect. `curved` says whether a Wald test at 5%
        tells the curve from a straight line, or a periodic curve or an interaction from zero.
        """
        return terms_table(self._posterior, check_probability("prob", prob))

    def summary(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The linear coefficients, the smoothness and the scale, with central intervals.

        Variational Bayes does not estimate the spread of tau2 and gamma, so that is left as NaN.
        """
        return summary_table(self._posterior, check_probability("prob", prob))

    def predict(
        self,
        data: Any = None,
        *,
        prob: float = 0.9,
        extrapolate: str = "warn",
        kind: str = "curve",
        simultaneous: bool = False,
        quantile: float | None = None,
    ) -> pd.DataFrame:
        """The fitted quantile, mean or probability at each row: estimate, lower and upper.

        The estimate is the posterior mean. The interval holds `prob` of the posterior of the
        curve or, with `kind="observation"`, of a new response. Without `data`, the fitted rows
        are used. Beyond a smooth's range the curve is continued, and `extrapolate` says whether
        to "warn", "raise" or "allow". With `simultaneous`, the band holds `prob` of the curves in
        all the rows at once.

        With `quantile`, the curve is that quantile of the response, for a family that describes
        the noise. If the response is log(y) or another monotone function, it is in y's own units.
        """
        if quantile is not None:
            if np.ndim(quantile):
                raise InputError("quantile takes one level; call predict once for each.")
            level, prob = check_probability("quantile", quantile), check_probability("prob", prob)
            centiles = Centiles(self._posterior, "quantile=")
            if self._noise(data, kind) is not None:
                raise InputError('A quantile is a curve; leave out kind="observation".')
            rows = self._posterior.rows(data, extrapolate)
            scale = self._posterior.specification.row_scale(data)
            joint = check_switch("simultaneous", simultaneous)
            return centiles.bands(rows, scale, level, prob, joint)
        prob, noise = check_probability("prob", prob), self._noise(data, kind)
        if not check_switch("simultaneous", simultaneous):
            return self._bands(self._posterior.rows(data, extrapolate), prob, noise)
        if noise is not None:
            raise InputError('A simultaneous band is for the curve; leave out kind="observation".')
        return simultaneous_bands(self._posterior, self._posterior.rows(data, extrapolate), prob)

    def predict_draws(
        self,
        data: Any = None,
        *,
        extrapolate: str = "warn",
        kind: str = "curve",
        seed: int | None = None,
    ) -> "xr.DataArray":
        """What `predict` summarises, by chain, draw and row. `seed` is for new observations."""
        noise = self._noise(data, kind)
        return predictive_draws(
            self._posterior, self._posterior.rows(data, extrapolate), noise, seed
        )

    def z_scores(self, data: Any = None, *, extrapolate: str = "warn") -> "pd.Series[float]":
        """Each response's place in its posterior predictive distribution, as a normal quantile.

        So 0 is the median and 1.88 the 97th centile. Without `data`, the fitted rows are scored.
        A count takes the middle of its step. A censored row gets the score of its limit.
        """
        return Centiles(self._posterior, "z_scores()").z_scores(data, extrapolate)

    def effect(
        self,
        term: str,
        at: Any = None,
        *,
        derivative: bool = False,
        prob: float = 0.9,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """One term's part of the linear predictor, or its derivative: estimate, lower and upper.

        `term` is as the printed model has it, such as "s(x)" or "(1 | g)". A smooth includes its
        straight line and averages zero over the data; with a numeric `by` it is that column's
        coefficient. `at` gives values of the smooth's predictor, by default 200 over its range.
        With `simultaneous`, the band holds at all of them, or for all groups, at once.
        """
        prob, joint = check_probability("prob", prob), check_switch("simultaneous", simultaneous)
        return effect_table(self._posterior, term, at, derivative, prob, joint)

    def plot(
        self,
        *,
        prob: float = 0.9,
        simultaneous: bool = False,
        quantiles: Sequence[float] | None = None,
        terms: str | Sequence[str] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """The data with the curve and its band; one panel for each predictor.

        `terms` chooses panels by column or term, such as "x", "s(x, z)" or "spread: x". `ax` is
        matplotlib Axes to draw in, one for each panel.

        With `quantiles`, a centile chart of those levels, with a panel for each level of a factor.
        """
        prob, joint = check_probability("prob", prob), check_switch("simultaneous", simultaneous)
        if quantiles is not None:
            if terms is not None or ax is not None:
                raise InputError("A centile chart lays out its own panels; leave out terms and ax.")
            return plot_centiles(self._posterior, check_levels(quantiles), prob, joint)
        return plot_fits([self._posterior], prob, joint, terms, ax)

    def loo(self) -> Any:
        """ArviZ's leave-one-out estimate, on the likelihood without latents.

        This adds the log-likelihood to `idata`. `az.compare` takes the results, or those `idata`.
        A calibrated quantile fit is scored by its held-out pinball loss, as a log density.
        The score of a response such as log(y) is that of y.
        """
        self._posterior.specification.require_independence("loo", "Use cross_validate.")
        if self._posterior.size < _LEAST_LOO_DRAWS:
            raise InputError(f"loo needs at least {_LEAST_LOO_DRAWS} draws; fit again with more.")
        self._scored.warn_if_transformed()
        if not hasattr(self.idata, "log_likelihood"):
            self.extend_idata("log_likelihood")
        return compatibility.import_arviz().loo(self.idata, pointwise=True)

    def log_evidence(self, method: str = "warp3", seed: int | None = None) -> Evidence:
        """The log marginal likelihood, in the data's units, by `diagnostics.log_evidence`."""
        self._posterior.specification.require_independence("evidence", "Use cross_validate.")
        if self._posterior.specification.scale == "calibrated":
            raise InputError(
                "The calibrated scale is learnt from y, so it gives no marginal likelihood. "
                'Fit with scale="estimated" or a number.'
            )
        if self.elbo is not None:
            raise InputError(
                'The evidence needs exact draws: fit with method="gibbs". '
                "fit.elbo[-1] is a lower bound on it."
            )
        return self._scored.evidence(log_evidence(self.model.to_pymc(), self.idata, method, seed))

    def outliers(self) -> pd.DataFrame:
        """The student family's rows, the most outlying first.

        `lambda` is the posterior mean of the row's latent precision: the share of a typical row's
        pull that it has. `outlier` marks the rows with less than half, as `plot` does.
        """
        if (table := outlier_table(self._posterior)) is None:
            family = self._posterior.regression.family.name
            raise InputError(f'outliers() needs family="student", not {family!r}.')
        return table.sort_values("lambda", kind="stable")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, data included, that `cosreg.load` and ArviZ open.

        It keeps the groups and variables that were added to `idata`.
        """
        save([self._posterior], [self.__additions__()], path)

    def __additions__(self) -> Groups:
        if "idata" not in vars(self):
            return self._loaded
        return additions(compatibility.datasets(self.idata), arviz_groups(self._posterior))

    @cached_property
    def _scored(self) -> ScoredResponse:
        return ScoredResponse.of(self._posterior.specification)

    def _noise(self, data: Any, kind: str) -> Array | None:
        """The rows' scales if new observations are asked for."""
        if check_choice("kind", kind, ("curve", "observation")) == "curve":
            return None
        return self._posterior.specification.row_scale(data)

    def _bands(self, rows: NewRows, prob: float, noise: Array | None) -> pd.DataFrame:
        return bands(self._posterior, rows, prob, noise)
