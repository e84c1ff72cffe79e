"""The table of a posterior's scalar parameters."""

import numpy as np
import pandas as pd

from cosreg.diagnostics.convergence import convergence_of
from cosreg.results.predictions import summarise
from cosreg.samplers.monitored import scalars
from cosreg.samplers.posterior import Posterior


def summary_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    regression, sample = posterior.regression, posterior.sample
    values = scalars(regression, sample.draws)
    flat = np.array([value.ravel() for value in values.values()])
    table = pd.DataFrame(summarise(flat, prob), list(values), ["mean", "lower", "upper"])
    table.insert(1, "sd", flat.std(axis=1))
    if "elbo" in sample.notes:
        # Their factors are narrow whatever the data, so only the centres mean anything.
        names = [name for term in regression.terms for name in term.variables]
        table.loc[table.index.isin(names), ["sd", "lower", "upper"]] = np.nan
    if not sample.notes.get("independent"):
        table = table.join(convergence_of(posterior))
    return table.rename_axis(regression.family.heading())
