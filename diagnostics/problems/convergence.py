"""Whether chains have converged."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from cosreg.models.terms.turning import Turning
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.mixing import LEAST_ESS_PER_CHAIN, MOST_R_HAT, convergence_table
from cosreg.samplers.runtime.monitored import monitored

_TABLES: WeakKeyDictionary[Posterior, pd.DataFrame] = WeakKeyDictionary()


def convergence_of(posterior: Posterior) -> pd.DataFrame:
    """The table for what is monitored, computed once."""
    if posterior.sample.convergence is not None:
        return posterior.sample.convergence
    if posterior not in _TABLES:
        quantities = monitored(posterior.regression, posterior.sample.draws)
        _TABLES[posterior] = convergence_table(quantities)
    return _TABLES[posterior]


def judged(posterior: Posterior) -> pd.DataFrame:
    """Without the variables behind a shape, which differ between series that give one curve."""
    terms = [term for term in posterior.regression.terms if not term.conjugate]
    seen = [term.omega_name for term in terms if isinstance(term, Turning)]
    unidentified = [name for term in terms for name in term.variables if name not in seen]
    return convergence_of(posterior).drop(unidentified, errors="ignore")


def problem_with_chains(posterior: Posterior) -> str | None:
    if (sample := posterior.sample).notes.get("independent"):
        return None
    table, problems = judged(posterior), []
    if table["r_hat"].isna().any():
        return "there are too few distinct draws to judge convergence"
    if table["r_hat"].max() > MOST_R_HAT:
        problems.append(f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}")
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if sizes.min() < LEAST_ESS_PER_CHAIN * min(sample.shape[0], 4):
        problems.append(f"the effective sample size is {sizes.min():.0f} for {sizes.idxmin()}")
    if (divergent := np.mean(sample.statistics.get("diverging", 0))) > 0.005:
        problems.append(f"{divergent:.1%} of the transitions diverged")
    return " and ".join(problems) or None
