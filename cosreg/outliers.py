"""The rows that a Student-t fit sets aside."""

import numpy as np
import pandas as pd

from cosreg.models.arrays import Draws
from cosreg.models.errors import InputError
from cosreg.models.families.student import Student
from cosreg.models.regression import Regression
from cosreg.prediction import NewRows


def outlier_table(regression: Regression, draws: Draws, rows: NewRows) -> pd.DataFrame:
    """In the rows' order. lambda's conditional mean is averaged, so no latents need be stored."""
    family = regression.family
    if not isinstance(family, Student):
        raise InputError(f'outliers() needs family="student", not {family.name!r}.')
    precision, residual = np.empty((2, len(regression.y)))
    for positions, predictors in rows.chunks(len(draws["beta"])):
        residuals = regression.y[positions, None] - regression.linear_predictor(predictors, draws)
        precision[positions] = family.expected_lambda(residuals**2 / draws["sigma2"]).mean(axis=1)
        residual[positions] = residuals.mean(axis=1)
    outlier = precision < 0.5
    return pd.DataFrame({"lambda": precision, "residual": residual, "outlier": outlier}, rows.index)
