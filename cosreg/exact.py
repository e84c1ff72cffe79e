"""A fit whose summaries come from the closed form, and not from its draws."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.evidence.estimate import Evidence
from cosreg.fit import Fit
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import check_probability
from cosreg.models.new_rows import NewRows
from cosreg.models.priors.given import NormalGamma
from cosreg.samplers.methods.exact import ClosedForm, solve
from cosreg.samplers.posterior import Posterior


class ExactFit(Fit):
    """The result of `method="exact"`."""

    @property
    def parameters(self) -> NormalGamma:
        """The posterior, which can serve as the prior for further data."""
        return copy.deepcopy(self._form.parameters)

    def summary(self, *, prob: float = 0.9) -> pd.DataFrame:
        from scipy import stats

        prob, form, d = check_probability("prob", prob), self._form, self.parameters.d
        beta = self._student(form.mean, np.sum(form.root**2, axis=1))
        sigma2 = stats.invgamma(d / 2, scale=self.parameters.eta / 2)
        columns = ((part.mean(), part.std(), *part.interval(prob)) for part in (beta, sigma2))
        values = np.vstack([np.column_stack(part) for part in columns])
        return pd.DataFrame(
            values, [*self._posterior.regression.labels, "sigma2"], ["mean", "sd", "lower", "upper"]
        )

    def log_evidence(self, method: str = "exact", seed: int | None = None) -> Evidence:
        """The closed form, or for comparison any method of `diagnostics.log_evidence`."""
        if method != "exact":
            return super().log_evidence(method, seed)
        return self._scored.evidence(Evidence(self._form.log_evidence, 0.0, True, method))

    def _bands(
        self, posterior: Posterior, rows: NewRows, prob: float, noise: Array | None
    ) -> pd.DataFrame:
        linear = rows.covariates.linear
        centre, square = linear @ self._form.mean, np.sum((linear @ self._form.root) ** 2, axis=1)
        centre += posterior.regression.predictors[0].offset(rows.covariates)
        if noise is not None:
            square += noise[rows.complete]
        return rows.table(np.column_stack([centre, *self._student(centre, square).interval(prob)]))

    @cached_property
    def _form(self) -> ClosedForm:
        return solve(self._posterior.regression)

    def _student(self, centre: Array, square: Array) -> Any:
        from scipy import stats

        d, eta = self.parameters.d, self.parameters.eta
        return stats.t(d, centre, np.sqrt(np.maximum(square * eta / d, np.finfo(float).tiny)))
