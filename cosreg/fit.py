"""`Fit`: a model's posterior, and what can be asked of it."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.basis import basis_problems
from cosreg.diagnostics.convergence import (
    convergence_problem,
    convergence_table,
    flatten,
    monitored,
    scalars,
    unidentified,
)
from cosreg.diagnostics.evidence import Evidence, log_evidence
from cosreg.diagnostics.scored import ScoredResponse
from cosreg.effects import effect_table
from cosreg.idata import arviz_groups, log_likelihood_group, row_coordinate
from cosreg.models.arrays import Array
from cosreg.models.cells import formula_cells, sparse_cells
from cosreg.models.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_probability,
    warn,
)
from cosreg.models.memory import require_memory
from cosreg.models.separation import separation_problem
from cosreg.outliers import outlier_table
from cosreg.plot import plot_fits
from cosreg.prediction import NewRows, new_rows, summarise
from cosreg.report import headline
from cosreg.samplers import stack
from cosreg.samplers.sample import Sample

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from cosreg.model import Model

_LEAST_LOO_DRAWS = 50  # a Pareto tail is fitted to a fifth of them


class Fit:
    """The result of `Model.fit`. It keeps its `model` and the name of its `method`."""

    def __init__(self, model: "Model", method: str, sample: Sample) -> None:
        self.model, self.method = model, method
        self._regression, self._sample = model._regression, sample
        self._draws = flatten(sample.draws)
        self._chains, self._length = sample.draws["beta"].shape[:2]

    def __repr__(self) -> str:
        title = headline(self.model._design.formula.text, self._regression)
        return f"<Fit of {title}; {self.method}, {self._chains} x {self._length} draws>"

    @cached_property
    def idata(self) -> Any:
        """The draws as pm.sample would return them, for ArviZ and PyMC."""
        return stack.inference_data(arviz_groups(self._regression, self.method, self._sample))

    @property
    def elbo(self) -> Array | None:
        """For variational Bayes, the lower bound on the log evidence after each sweep."""
        bounds = self._sample.notes.get("elbo")
        return None if bounds is None else np.array(bounds) + self._scored.log_jacobian.sum()

    def summary(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The linear coefficients, the smoothness and the scale, with central intervals.

        Variational Bayes does not estimate the spread of tau2 and gamma, so that is left as NaN.
        """
        values = scalars(self._regression, self._sample.draws)
        flat = np.array([value.ravel() for value in values.values()])
        bands = summarise(flat, check_probability("prob", prob))
        table = pd.DataFrame(bands, list(values), ["mean", "lower", "upper"])
        table.insert(1, "sd", flat.std(axis=1))
        if self.elbo is not None:
            # Their factors are narrow whatever the data, so only the centres mean anything.
            names = [name for t in self._regression.terms for name in (t.tau2_name, t.gamma_name)]
            table.loc[table.index.isin(names), ["sd", "lower", "upper"]] = np.nan
        if not self._sample.notes.get("independent"):
            table = table.join(self._convergence)
        if not self._regression.family.scale_power:
            table.index.name = self._regression.family.describe()
        return table

    def predict(
        self, data: Any = None, *, prob: float = 0.9, extrapolate: str = "warn", kind: str = "curve"
    ) -> pd.DataFrame:
        """The fitted quantile, mean or probability at each row: estimate, lower and upper.

        The estimate is the posterior mean. The interval holds `prob` of the posterior of the
        curve or, with `kind="observation"`, of a new response. Without `data`, the fitted rows
        are used. Beyond a smooth's range the curve is continued, and `extrapolate` says whether
        to "warn", "raise" or "allow".
        """
        prob, noise = check_probability("prob", prob), self._noise(data, kind)
        return self._bands(self._rows(data, extrapolate), prob, noise)

    def predict_draws(
        self,
        data: Any = None,
        *,
        extrapolate: str = "warn",
        kind: str = "curve",
        seed: int | None = None,
    ) -> "xr.DataArray":
        """What `predict` summarises, by chain, draw and row. `seed` is for new observations."""
        import xarray as xr

        noise, rng = self._noise(data, kind), np.random.default_rng(seed)
        rows, shape = self._rows(data, extrapolate), (self._chains, self._length)
        family, scale = self._regression.family, self._regression.likelihood_scale(self._draws)
        request = f"{len(scale):,} draws at {len(rows.index):,} rows"
        require_memory(
            len(scale) * len(rows.index), request, "Use predict(), or fewer rows at a time."
        )
        values = np.full((*shape, len(rows.index)), np.nan)
        for positions, predictors in rows.chunks(len(scale)):
            eta = self._regression.linear_predictor(predictors, self._draws)
            if noise is None:
                drawn = family.inverse_link(eta)
            else:
                drawn = family.simulate(rng, eta, np.outer(noise[positions], scale), eta.shape)
            values[..., positions] = drawn.T.reshape(*shape, -1)
        coordinates = [range(shape[0]), range(shape[1]), row_coordinate(rows.index)]
        return xr.DataArray(
            values, coordinates, ("chain", "draw", "row"), self._regression.response
        )

    def effect(
        self, term: str, at: Any = None, *, derivative: bool = False, prob: float = 0.9
    ) -> pd.DataFrame:
        """One term's part of the linear predictor, or its derivative: estimate, lower and upper.

        `term` is as the printed model has it, such as "s(x)" or "(1 | g)". A smooth includes its
        straight line and averages zero over the data; with a numeric `by` it is that column's
        coefficient. `at` gives values of the smooth's predictor, by default 200 over its range.
        """
        design, prob = self.model._design, check_probability("prob", prob)
        return effect_table(design, self._regression, self._draws, term, at, derivative, prob)

    def plot(self, *, prob: float = 0.9) -> "Figure":
        """The data with the curve and its band; one panel for each predictor."""
        return plot_fits([self], check_probability("prob", prob))

    def loo(self) -> Any:
        """ArviZ's leave-one-out estimate, on the likelihood without latents.

        This adds the log-likelihood to `idata`. `az.compare` takes the results, or those `idata`.
        A calibrated quantile fit is scored by its held-out pinball loss, as a log density.
        The score of a response such as log(y) is that of y.
        """
        if len(self._draws["beta"]) < _LEAST_LOO_DRAWS:
            raise InputError(f"loo needs at least {_LEAST_LOO_DRAWS} draws; fit again with more.")
        self._scored.warn_if_transformed()
        if not hasattr(self.idata, "log_likelihood"):
            size = 6 * len(self._draws["beta"]) * len(self._regression.y)
            require_memory(
                size,
                "The log-likelihood of each row and draw",
                "Use cross_validate, or fewer draws.",
            )
            calibrated = self.model._scale == "calibrated"
            group = log_likelihood_group(
                self._regression, self._sample, calibrated, self._scored.log_jacobian
            )
            stack.add_group(self.idata, "log_likelihood", group)
        return stack.import_arviz().loo(self.idata, pointwise=True)

    def log_evidence(self, method: str = "warp3", seed: int | None = None) -> Evidence:
        """The log marginal likelihood, in the data's units, by `diagnostics.log_evidence`."""
        if self.model._scale == "calibrated":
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
        table = outlier_table(self._regression, self._draws, self._rows(None, "allow"))
        return table.sort_values("lambda", kind="stable")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, data included, that `cosreg.load` and ArviZ open."""
        from cosreg.files.saved import save

        save(self, path)

    @cached_property
    def _scored(self) -> ScoredResponse:
        return ScoredResponse.of(self.model._design, self.model._frame, self._regression)

    def _noise(self, data: Any, kind: str) -> Array | None:
        """The rows' scales if new observations are asked for."""
        if check_choice("kind", kind, ("curve", "observation")) == "curve":
            return None
        return self.model._row_scale(data)

    def _bands(self, rows: NewRows, prob: float, noise: Array | None) -> pd.DataFrame:
        family, scale = self._regression.family, self._regression.likelihood_scale(self._draws)
        pieces = [np.empty((0, 3))]
        for positions, predictors in rows.chunks(len(scale)):
            eta = self._regression.linear_predictor(predictors, self._draws)
            if noise is None:
                pieces.append(summarise(family.inverse_link(eta), prob))
                continue
            # All rows share their noise, so that a row's interval does not depend on the others.
            rng = np.random.default_rng(0)
            drawn = family.simulate(rng, eta, np.outer(noise[positions], scale), scale.shape)
            with np.errstate(invalid="ignore"):
                pieces.append(summarise(drawn, prob))
            pieces[-1][:, 0] = family.inverse_link(eta).mean(axis=1)
        return rows.table(np.vstack(pieces))

    def _rows(self, data: Any, extrapolate: str) -> NewRows:
        data = self.model._frame if data is None else data
        return new_rows(self.model._design, self._regression, data, extrapolate)

    def _fitted(self, rows: NewRows) -> Array:
        """The posterior mean of the linear predictor; NaN for incomplete rows."""
        draws = self._draws
        if all(term.conjugate for term in self._regression.terms):  # eta is linear in the draws
            draws = {name: values.mean(axis=0, keepdims=True) for name, values in draws.items()}
        fitted = np.full(len(rows.index), np.nan)
        for positions, predictors in rows.chunks(max(len(draws["beta"]), 100)):
            fitted[positions] = self._regression.linear_predictor(predictors, draws).mean(axis=1)
        return fitted

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence_table(monitored(self._regression, self._sample.draws))

    def _warn_of_problems(self) -> None:
        regression = self._regression
        eta = self._fitted(NewRows.of(regression.predictors))
        cells = list(formula_cells(self.model._design, self.model._frame))
        causes = sparse_cells(cells, regression.weights), separation_problem(regression, cells, eta)
        for message in filter(None, causes):
            warn(message)
        for message in basis_problems(
            regression, eta, regression.likelihood_scale(self._draws).mean()
        ):
            warn(message)
        for cause in self._sample.notes.get("problems", []):
            warn(
                f'Variational Bayes is unreliable here: {cause}. Use method="gibbs".',
                ConvergenceWarning,
            )
        if self._sample.notes.get("independent"):
            return
        divergent = float(np.mean(self._sample.statistics.get("diverging", 0)))
        judged = self._convergence.drop(unidentified(regression), errors="ignore")
        if problem := convergence_problem(judged, self._chains, divergent):
            advice = f"Fit again with draws={max(4 * self._length, 1000)} and a larger tune"
            if self.method == "textbook":
                advice = 'The textbook sampler mixes slowly; use method="gibbs"'
            warn(
                f"The fit of the {self._regression.family.describe()} has not converged: "
                f"{problem}. {advice}.",
                ConvergenceWarning,
            )
