"""`Fit`: a model's posterior, and what can be asked of it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.convergence import (
    convergence_problem,
    convergence_table,
    flatten,
    monitored,
    scalars,
)
from cosreg.groups import arviz_groups, row_coordinate
from cosreg.models.arrays import Array
from cosreg.models.design import Predictors
from cosreg.models.errors import ConvergenceWarning, check_probability, warn
from cosreg.plot import plot_fits
from cosreg.prediction import NewRows, new_rows, summarise
from cosreg.report import headline
from cosreg.samplers import stack
from cosreg.samplers.sample import Sample

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from cosreg.model import Model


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

    def summary(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The linear coefficients, the smoothness and the scale, with central intervals."""
        values = scalars(self._regression, self._sample.draws)
        flat = np.array([value.ravel() for value in values.values()])
        bands = summarise(flat, check_probability("prob", prob))
        table = pd.DataFrame(bands, list(values), ["mean", "lower", "upper"])
        table.insert(1, "sd", flat.std(axis=1))
        return table.join(self._convergence)

    def predict(
        self, data: Any = None, *, prob: float = 0.9, extrapolate: str = "warn"
    ) -> pd.DataFrame:
        """The fitted quantile, mean or probability at each row: estimate, lower and upper.

        The estimate is the posterior mean and the band holds `prob` of the posterior. Without
        `data`, the fitted rows are used. Beyond a smooth's range the curve is continued, and
        `extrapolate` says whether to "warn", "raise" or "allow".
        """
        prob = check_probability("prob", prob)
        return self._rows(data, extrapolate).bands(self._curve, len(self._draws["beta"]), prob)

    def predict_draws(self, data: Any = None, *, extrapolate: str = "warn") -> "xr.DataArray":
        """What `predict` summarises, by chain, draw and row."""
        import xarray as xr

        rows, shape = self._rows(data, extrapolate), (self._chains, self._length)
        values = np.full((*shape, len(rows.index)), np.nan)
        for positions, predictors in rows.chunks(self._chains * self._length):
            values[..., positions] = self._curve(predictors).T.reshape(*shape, -1)
        coordinates = [range(shape[0]), range(shape[1]), row_coordinate(rows.index)]
        return xr.DataArray(
            values, coordinates, ("chain", "draw", "row"), self._regression.response
        )

    def plot(self, *, prob: float = 0.9) -> "Figure":
        """The data with the curve and its band; one panel for each predictor."""
        return plot_fits([self], check_probability("prob", prob))

    def _rows(self, data: Any, extrapolate: str) -> NewRows:
        data = self.model._frame if data is None else data
        return new_rows(self.model._design, self._regression, data, extrapolate)

    def _curve(self, predictors: Predictors) -> Array:
        eta = self._regression.linear_predictor(predictors, self._draws)
        return self._regression.family.inverse_link(eta)

    def _mean_eta(self, predictors: Predictors) -> Array:
        """The posterior mean of the linear predictor."""
        mean = {name: draws.mean(axis=0, keepdims=True) for name, draws in self._draws.items()}
        return self._regression.linear_predictor(predictors, mean)[:, 0]

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence_table(monitored(self._regression, self._sample.draws))

    def _warn_of_problems(self) -> None:
        divergent = float(np.mean(self._sample.statistics.get("diverging", 0)))
        if problem := convergence_problem(self._convergence, self._chains, divergent):
            advice = f"Fit again with draws={max(4 * self._length, 1000)} and a larger tune"
            if self.method == "textbook":
                advice = 'The textbook sampler mixes slowly; use method="gibbs"'
            warn(
                f"The fit of the {self._regression.family.describe()} has not converged: "
                f"{problem}. {advice}.",
                ConvergenceWarning,
            )
