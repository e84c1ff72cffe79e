"""Whether chains have converged."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from cosreg.models.regression import Regression
from cosreg.models.terms.turning import Turning
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.runtime.mixing import LEAST_ESS_PER_CHAIN, MOST_R_HAT, convergence_table
from cosreg.samplers.runtime.monitored import monitored


def unidentified(regression: Regression) -> list[str]:
    """The variables behind a shape, which differ between series that give one curve."""
    terms = [term for term in regression.terms if not term.conjugate]
    seen = [term.omega_name for term in terms if isinstance(term, Turning)]
    return [name for term in terms for name in term.variables if name not in seen]


_TABLES: WeakKeyDictionary[Posterior, pd.DataFrame] = WeakKeyDictionary()


def convergence_of(posterior: Posterior) -> pd.DataFrame:
    """The table for what is monitored, computed once."""
    if posterior.sample.convergence is not None:
        return posterior.sample.convergence
    if posterior not in _TABLES:
        _TABLES[posterior] = convergence_table(
            monitored(posterior.regression, posterior.sample.draws)
        )
    return _TABLES[posterior]


def judged(posterior: Posterior) -> pd.DataFrame:
    """The rows of that table that must converge."""
    return convergence_of(posterior).drop(unidentified(posterior.regression), errors="ignore")


def problem_with_chains(posterior: Posterior) -> str | None:
    sample = posterior.sample
    if sample.notes.get("independent"):
        return None
    divergent = float(np.mean(sample.statistics.get("diverging", 0)))
    return convergence_problem(judged(posterior), sample.shape[0], divergent)


def convergence_problem(table: pd.DataFrame, chains: int, divergent: float = 0) -> str | None:
    """What is wrong with the chains, if anything is."""
    if table["r_hat"].isna().any():
        return "there are too few distinct draws to judge convergence"
    problems = []
    if table["r_hat"].max() > MOST_R_HAT:
        problems.append(f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}")
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if sizes.min() < LEAST_ESS_PER_CHAIN * min(chains, 4):
        problems.append(f"the effective sample size is {sizes.min():.0f} for {sizes.idxmin()}")
    if divergent > 0.005:
        problems.append(f"{divergent:.1%} of the transitions diverged")
    return " and ".join(problems) or None
