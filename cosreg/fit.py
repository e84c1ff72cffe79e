"""`Fit`: a model's posterior, and what can be asked of it."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.evidence.estimate import Evidence, log_evidence
from cosreg.diagnostics.scored import ScoredResponse
from cosreg.diagnostics.style import Figure
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import (
    InputError,
    check_choice,
    check_count,
    check_probability,
    check_switch,
)
from cosreg.models.basics.streams import stream_for
from cosreg.models.data.repeats import are_counts
from cosreg.models.new_rows import NewRows
from cosreg.plots.chart import plot_centiles
from cosreg.plots.figure import plot_fits
from cosreg.printing.overview import Overview, overview
from cosreg.questions.asking import Questions
from cosreg.questions.lazy import lazily, table_in
from cosreg.questions.population import for_groups
from cosreg.questions.scores import mean_scores
from cosreg.results.centiles import (
    Centiles,
    are_numbers,
    as_levels,
    check_levels,
    levels_as_given,
    ordinal_levels,
    table_of_levels,
)
from cosreg.results.effects import effect_table
from cosreg.results.idata import arviz_groups, constant_group, monitored_groups, predictor_variables
from cosreg.results.loo import log_likelihood_group, loo_in_pieces, require_draws
from cosreg.results.outliers import outlier_table
from cosreg.results.predictions import curve_bands, observation_bands, predictive_draws, reached
from cosreg.results.probabilities import exceedance_bands, level_bands, level_draws
from cosreg.results.replicates import log_prior_group, predictive_group, prior_groups
from cosreg.results.summary import summary_table
from cosreg.results.terms import terms_table
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.pymc import compatibility
from cosreg.storage.additions import Groups, additions, with_additions
from cosreg.storage.saved import save

if TYPE_CHECKING:
    import xarray as xr

_MOST_KEPT = 20_000_000  # values of the log-likelihood; ArviZ needs four times their room
_KINDS = ("curve", "observation")
_GROUPS = ("posterior_predictive", "prior", "log_likelihood", "log_prior", "eta")


class Fitted(Questions):
    """A `Fit`, or one for each of several levels."""

    def __repr__(self) -> str:
        return self._overview.text()

    def _repr_html_(self) -> str:
        return self._overview.html()

    @cached_property
    def _overview(self) -> Overview:
        return overview(self._posteriors, [fit.summary for fit in fits_in(self)])

    def probability(
        self, data: Any = None, *, above: Any, prob: float = 0.9, extrapolate: str = "warn"
    ) -> pd.DataFrame:
        """The chance that a response exceeds `above`: estimate, lower and upper.

        Several values give a row for each row and value, and so a survival curve. For a response
        such as log(y) they are values of y, and for an ordinal one they are levels. Several fitted
        levels give it for the distribution that their `predict` gives with `quantile`.
        """
        if table := table_in(self._posteriors[0], data):
            options = {"above": above, "prob": prob, "extrapolate": extrapolate}
            return lazily(self, self._posteriors[0], "probability", table, **options)
        return self._chances(data, above, check_probability("prob", prob), extrapolate)

    def _chances(self, data: Any, above: Any, prob: float, extrapolate: str) -> pd.DataFrame:
        raise NotImplementedError

    def score(self, data: Any, *, prob: float = 0.9) -> "pd.Series[float]":
        """Mean scores of held-out rows, in the response's own units: those that the fit supports.

        `crps` is the continuous ranked probability score, `pinball` the mean loss over the fitted
        levels, `log_loss` minus the log predictive density, and `brier` the squared error of an
        event's chance. Lower is better. `coverage` is the share of the responses in their central
        interval of `prob`; for one quantile, the share below it. Rows count by any weights.
        """
        return mean_scores(self._posteriors, data, check_probability("prob", prob))


class Fit(Fitted):
    """The result of `Model.fit`. It keeps its `model` and the name of its `method`."""

    def __init__(self, model: Any, posterior: Posterior, added: Groups | None = None) -> None:
        self.model, self.method, self._posterior = model, posterior.method, posterior
        self._posteriors = [posterior]
        self._loaded = added or {}  # from a file; they wait until `idata` is asked for
        self._order_of: Callable[[Fit], Indices] | None = None

    def __couple__(self, order_of: Callable[["Fit"], Indices]) -> None:
        """Make this one of several levels, whose draws depend on one another."""
        self._order_of = order_of

    def __posterior__(self) -> Posterior:
        return self._posterior

    @cached_property
    def idata(self) -> Any:
        """The draws as pm.sample would return them, for ArviZ and PyMC. They are copies."""
        groups = with_additions(arviz_groups(self._posterior), self._loaded)
        groups.setdefault("constant_data", constant_group(self._posterior))
        return _copied(groups)

    @property
    def monitored(self) -> Any:
        """The quantities on which convergence is judged, in the same container as `idata`.

        They are the linear coefficients, the smoothness, the scale, and the predictor at the
        deciles of each term. Of more than 20 it keeps 20, among them those that mix worst. So
        ArviZ's calls need no `var_names`. "log_prior" and "log_likelihood" follow `idata`.
        """
        held = compatibility.datasets(self.idata) if "idata" in vars(self) else self._loaded
        logs = {name: held[name] for name in ("log_prior", "log_likelihood") if name in held}
        return _copied(monitored_groups(self._posterior) | logs)

    def extend_idata(self, *groups: str, seed: int | None = None) -> Any:
        """Add these groups to `idata`, in place of any of the same name, and return it.

        "posterior_predictive" has a new response for each draw and fitted row, on the scale of
        the formula's left side. "prior" has 1,000 draws, and brings "prior_predictive" with it.
        "log_likelihood" is what `loo` uses, and with "log_prior" it serves ArviZ's `psense`. "eta"
        adds the predictors at the fitted rows to "posterior". A calibrated quantile fit has neither
        predictive.
        """
        if not groups:
            raise InputError(f"Name the groups to add: any of {', '.join(map(repr, _GROUPS))}.")
        for group in groups:
            check_choice("group", group, _GROUPS)
        seed = None if seed is None else check_count("seed", seed, 0)
        of_predictive, of_prior = stream_for("idata", seed).spawn(2)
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
            posterior.specification.require_rows("The log-likelihood")
            posterior.regression.require_loss("The log-likelihood")
            new["log_likelihood"] = log_likelihood_group(posterior, self._scored.log_jacobian)
        if "log_prior" in groups:
            new["log_prior"] = log_prior_group(posterior)
        if "eta" in groups:
            posterior.specification.require_rows("The predictor at each row")
            drawn = compatibility.dataset(self.idata, "posterior")
            new["posterior"] = drawn.assign(predictor_variables(posterior))
        for name, values in new.items():
            compatibility.add_group(self.idata, name, values)
        return self.idata

    @property
    def elbo(self) -> Array | None:
        """For variational Bayes, the lower bound on the log evidence after each sweep."""
        bounds = self._posterior.sample.notes.get("elbo")
        return None if bounds is None else np.array(bounds) + self._scored.log_jacobian.sum()

    def terms(self, *, prob: float = 0.9, linear: bool | None = None) -> pd.DataFrame:
        """A row for each smooth, surface and group term; with `select` or `linear`, for all terms.

        `size` is the posterior mean of the effect's sd over the data, on the predictor's scale.
        A smooth includes its line, and a level's curve counts that level's rows. As an sd is never
        negative, an interval above zero is no evidence of an effect. `edf` is the effective degrees
        of freedom. `effect_z` and `curve_z` say how many standard errors the term is from nothing
        and from a straight line, by Wald tests; `matters` and `curved` whether that is 1.96 or
        more; and `verdict` says it in words. No sign of an effect is no proof that there is none.
        Terms that stand in for each other, and clearly matter together, all count as mattering.
        """
        return terms_table(self._posterior, check_probability("prob", prob), linear)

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
        quantile: float | Sequence[float] | None = None,
        groups: str = "fitted",
    ) -> pd.DataFrame:
        """The fitted quantile, mean or probability at each row: estimate, lower and upper.

        The estimate is the posterior mean or, where a few draws would decide that, the median.
        The interval holds `prob` of the posterior of the curve or, with `kind="observation"`, of a
        new response. Without `data`, the fitted rows are used. Beyond a smooth's range the curve is
        continued, and `extrapolate` says whether to "warn", "raise" or "allow". With
        `simultaneous`, the band holds `prob` of the curves in all the rows at once. For the ordinal
        family, `kind="probabilities"` gives a row for each row and level, and observations and
        quantiles are levels. Classes give those rows by default. For the Cox family the curve is
        the hazard relative to the average row's. A Dask table gives a lazy Dask table.

        With `quantile`, the curve is that quantile of the response, for a family that describes
        the noise. If the response is log(y) or another monotone function, it is in y's own units.
        A list of levels gives their estimates alone, a column each.

        `groups="typical"` sets the group effects to zero, and `"population"` integrates them out,
        as for a row from a group not yet seen. By default an unseen group is one particular group
        whose effect is unknown: the band includes that effect, but a centile is within the group.
        """
        prob, joint = check_probability("prob", prob), check_switch("simultaneous", simultaneous)
        if table := table_in(self._posterior, data):
            options = {"extrapolate": extrapolate, "quantile": quantile, "groups": groups}
            if joint:
                raise InputError("A simultaneous band needs its rows in one place; pass a grid.")
            return lazily(self, self._posterior, "predict", table, prob=prob, kind=kind, **options)
        posterior = for_groups(self._posterior, groups)
        check_choice("kind", kind, (*_KINDS, "probabilities"))
        if quantile is not None:
            asked = levels_as_given(quantile)
            if joint and np.ndim(quantile):
                raise InputError("A list of levels has no bands; give one, or no simultaneous.")
            if kind != "curve":
                raise InputError(f'A quantile is a curve; leave out kind="{kind}".')
            centiles, rows = Centiles(posterior, "quantile="), posterior.rows(data, extrapolate)
            scale, levels = posterior.specification.row_scale(data), centiles.levels
            bands = [centiles.bands(rows, scale, level, prob, joint) for level in asked]
            estimates = np.column_stack([band["estimate"] for band in bands])
            found = pd.DataFrame(estimates, rows.index, asked) if np.ndim(quantile) else bands[0]
            return found if are_numbers(levels) else table_of_levels(found, levels)
        if kind == "observation" and posterior.regression.classes[1:]:
            raise InputError("Classes have no interval. predict_draws gives new observations.")
        if kind == "probabilities" or posterior.regression.classes[1:]:
            return level_bands(posterior, posterior.rows(data, extrapolate), prob, joint)
        noise = self._noise(data, kind)
        if not joint:
            return self._bands(posterior, posterior.rows(data, extrapolate), prob, noise)
        if noise is not None:
            raise InputError('A simultaneous band is for the curve; leave out kind="observation".')
        return curve_bands(posterior, posterior.rows(data, extrapolate), prob, True)

    def predict_draws(
        self,
        data: Any = None,
        *,
        extrapolate: str = "warn",
        kind: str = "curve",
        seed: int | None = None,
        groups: str = "fitted",
    ) -> "xr.DataArray":
        """What `predict` summarises, by chain, draw and row. `seed` is for new observations.

        For one of several levels, whole curves are put in an order that brings them near their
        true dependence on the other levels. It is the same in every call, but not that of `idata`.
        """
        if data is None:
            self._posterior.specification.require_rows("predict_draws() without data")
        noise = self._noise(data, kind)
        seed = None if seed is None else check_count("seed", seed, 0)
        seen = for_groups(self._posterior, groups)
        if noise is None and seen.regression.classes[1:]:
            return level_draws(seen, seen.rows(data, extrapolate))
        drawn = predictive_draws(seen, seen.rows(data, extrapolate), noise, seed)
        if noise is not None:
            drawn = drawn.copy(data=reached(seen.regression.family, drawn.to_numpy()))
        if noise is not None and (levels := ordinal_levels(seen)) is not None:
            return drawn.copy(data=as_levels(drawn.to_numpy(), levels))
        if noise is not None or not self._order_of:
            return drawn
        ordered = drawn.to_numpy().reshape(seen.size, -1)[self._order_of(self)]
        return drawn.copy(data=ordered.reshape(drawn.shape))

    def _chances(self, data: Any, above: Any, prob: float, extrapolate: str) -> pd.DataFrame:
        return exceedance_bands(self._posterior, data, above, prob, extrapolate)

    def z_scores(self, data: Any = None, *, extrapolate: str = "warn") -> "pd.Series[float]":
        """Each response's place in its posterior predictive distribution, as a normal quantile.

        So 0 is the median and 1.88 the 97th centile. Without `data`, the fitted rows are scored.
        A count takes the middle of its step. A censored row gets the score of its limit.
        """
        if table := table_in(self._posterior, data):
            return lazily(self, self._posterior, "z_scores", table, extrapolate=extrapolate)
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

        `ar` and `areal` give a row for each time or area. A distributed lag gives its cumulative
        curve or, with `at=(values, lags)`, its effect at each lag.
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
    ) -> Figure:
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
        return plot_fits(self._posteriors, prob, joint, terms, ax)

    def loo(self) -> Any:
        """ArviZ's leave-one-out estimate, on the likelihood without latents.

        This adds the log-likelihood to `idata`. `az.compare` takes the results, or those `idata`.
        Beyond 20 million rows times draws it keeps none of that, and works in bounded memory.
        A calibrated quantile fit is scored by its held-out pinball loss, as a log density.
        The score of a response such as log(y) is that of y. With whole weights one observation is
        left out at a time, while `idata` holds each row's total.
        """
        self._posterior.specification.require_independence("loo", "Use cross_validate.")
        self._posterior.regression.require_loss("loo")
        require_draws(self._posterior, "loo")
        self._scored.warn_if_transformed()
        weights = self._posterior.regression.weights
        kept = self._posterior.size * len(weights) <= _MOST_KEPT
        if kept and not hasattr(self.idata, "log_likelihood"):
            self.extend_idata("log_likelihood")
        if not kept or are_counts(weights):
            draws = arviz_groups(self._posterior)["posterior"]
            return loo_in_pieces(self._posterior, self._scored.log_jacobian, draws)
        return compatibility.import_arviz().loo(self.idata, pointwise=True)

    def log_evidence(self, method: str = "warp3", seed: int | None = None) -> Evidence:
        """The log marginal likelihood, in the data's units, by `diagnostics.log_evidence`."""
        self._posterior.specification.require_independence("evidence", "Use cross_validate.")
        self._posterior.regression.require_loss("The evidence")
        if self._posterior.specification.scale == "calibrated":
            raise InputError(
                "The calibrated scale is learnt from y, so it gives no marginal likelihood. "
                'Fit with scale="estimated" or a number.'
            )
        if self.elbo is not None:
            raise InputError(
                "The evidence needs exact draws: fit with the default method. "
                "fit.elbo[-1] is a lower bound on it."
            )
        drawn = compatibility.inference_data(arviz_groups(self._posterior))  # idata may be edited
        return self._scored.evidence(log_evidence(self.model.to_pymc(), drawn, method, seed))

    def outliers(self) -> pd.DataFrame:
        """The student family's rows, the most outlying first.

        `lambda` is the posterior mean of the row's latent precision: the share of a typical row's
        pull that it has. `outlier` marks the rows with less than half, as `plot` does.
        """
        self._posterior.specification.require_rows("outliers()")
        if (table := outlier_table(self._posterior)) is None:
            family = self._posterior.regression.family.name
            raise InputError(f'outliers() needs family="student", not {family!r}.')
        return table.sort_values("lambda", kind="stable")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, data included, that `cosreg.load` and ArviZ open.

        It keeps the groups and variables that were added to `idata`.
        """
        save(self._posteriors, [self.__additions__()], path)

    def __additions__(self) -> Groups:
        if "idata" not in vars(self):
            return self._loaded
        added = additions(compatibility.datasets(self.idata), arviz_groups(self._posterior))
        constant = added.get("constant_data")
        if constant is not None and constant.identical(constant_group(self._posterior)):
            del added["constant_data"]
        return added

    @cached_property
    def _scored(self) -> ScoredResponse:
        return ScoredResponse.of(self._posterior.specification)

    def _bands(
        self, posterior: Posterior, rows: NewRows, prob: float, noise: Array | None
    ) -> pd.DataFrame:
        if noise is None:
            return curve_bands(posterior, rows, prob)
        found = observation_bands(posterior, rows, prob, noise)
        return table_of_levels(found, ordinal_levels(posterior))

    def _noise(self, data: Any, kind: str) -> Array | None:
        """The rows' scales if new observations are asked for."""
        if check_choice("kind", kind, _KINDS) == "curve":
            return None
        return self._posterior.specification.row_scale(data)


def fits_in(result: Any) -> list[Fit]:
    return list(result.values()) if isinstance(result, Mapping) else [result]


def _copied(groups: Groups) -> Any:
    return compatibility.inference_data({k: group.copy(deep=True) for k, group in groups.items()})
