"""The table of a posterior's scalar parameters."""

import numpy as np
import pandas as pd

from cosreg.diagnostics.problems.convergence import convergence_of
from cosreg.results.groups import group_spreads
from cosreg.results.predictions import summarise
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.mixing import convergence_table
from cosreg.samplers.runtime.monitored import scalars


def summary_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    regression, sample = posterior.regression, posterior.sample
    spreads = group_spreads(regression.terms, sample.draws)
    # These say the same as the variables of their terms, in the data's units.
    shown = (t for t in regression.terms if {f"sd{t.label}", f"sd of {t.label}"} & spreads.keys())
    replaced = [name for term in shown for name in term.variables]
    values = {k: v for k, v in scalars(regression, sample.draws).items() if k not in replaced}
    values |= spreads
    flat = np.array([value.ravel() for value in values.values()])
    bands = summarise(flat, prob, always_mean=True)
    table = pd.DataFrame(bands, list(values), ["mean", "lower", "upper"])
    table.insert(1, "sd", flat.std(axis=1))
    if "elbo" in sample.notes:
        # Their factors are narrow whatever the data, so only the centres mean anything.
        names = [name for term in regression.terms for name in term.variables]
        table.loc[table.index.isin([*names, *spreads]), ["sd", "lower", "upper"]] = np.nan
    if not sample.notes.get("independent"):
        known = convergence_of(posterior)
        known = pd.concat([known, convergence_table(spreads)]) if spreads else known
        table = table.join(known)
    return table.rename_axis(regression.family.heading())
