"""The rows that a fit with heavy tails sets aside."""

import numpy as np
import pandas as pd

from cosreg.models.families.student import Student
from cosreg.results.predictions import parameters_at
from cosreg.samplers.posterior import Posterior


def outlier_table(posterior: Posterior) -> pd.DataFrame | None:
    """In the rows' order; None if the family gives every row its full pull."""
    regression, rows = posterior.regression, posterior.rows()
    if not isinstance(family := regression.family, Student):
        return None
    pull, residual = np.empty((2, len(regression.y)))
    for positions, at in parameters_at(posterior, rows, regression.row_scale):
        at = {**at, **{name: mark[positions, None] for name, mark in regression.marks.items()}}
        y = regression.y[positions, None]
        pull[positions] = family.pull(y, at).mean(axis=1)
        residual[positions] = (y - at["eta"]).mean(axis=1)
    return pd.DataFrame({"lambda": pull, "residual": residual, "outlier": pull < 0.5}, rows.index)
