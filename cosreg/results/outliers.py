"""The rows that a fit with heavy tails sets aside."""

import numpy as np
import pandas as pd

from cosreg.samplers.posterior import Posterior


def outlier_table(posterior: Posterior) -> pd.DataFrame | None:
    """In the rows' order; None if the family gives every row its full pull."""
    regression, rows = posterior.regression, posterior.rows()
    pull, residual = np.empty((2, len(regression.y)))
    for positions, covariates in rows.chunks(posterior.size):
        y, at = regression.y[positions, None], regression.parameters(covariates, posterior.draws)
        at = {**at, **{name: own[positions, None] for name, own in regression.marks.items()}}
        if (pulls := regression.family.pull(y, at)) is None:
            return None
        pull[positions], residual[positions] = pulls.mean(axis=1), (y - at["eta"]).mean(axis=1)
    return pd.DataFrame({"lambda": pull, "residual": residual, "outlier": pull < 0.5}, rows.index)
