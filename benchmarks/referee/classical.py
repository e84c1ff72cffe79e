"""A fit's linear coefficients beside those of statsmodels."""

import warnings

import numpy as np
import pandas as pd
from formulaic import model_matrix

LIMIT = 2.5  # standard errors
_WIDTHS = 2 / 3, 3 / 2  # of a posterior sd over the cluster-robust standard error


def minimise_check_loss(formula: str, table: pd.DataFrame, quantile: float, count: int):
    """The coefficients, and their standard errors from `count` resamples of the rows."""
    from statsmodels.api import QuantReg

    y, x = model_matrix(formula, table)
    # Its iterations stop at an absolute change, so it is given columns and a response of unit size.
    basis, root = np.linalg.qr(x.to_numpy(float) / np.sqrt(len(x)))
    basis, y = basis * np.sqrt(len(x)), y.to_numpy(float).ravel()
    unit, rng = np.mean(np.abs(y - np.median(y))), np.random.default_rng(0)

    def solve(rows, tolerance):
        found = QuantReg(y[rows] / unit, basis[rows]).fit(quantile, p_tol=tolerance, max_iter=5000)
        return unit * np.linalg.solve(root, found.params)

    with warnings.catch_warnings(action="ignore"):
        again = [solve(rng.integers(len(y), size=len(y)), 1e-5) for _ in range(count)]
        estimate = solve(slice(None), 1e-7)
    return pd.Series(estimate, x.columns), pd.Series(np.std(again, axis=0, ddof=1), x.columns)


def maximise_likelihood(formula: str, table: pd.DataFrame, family: str, cluster: str = ""):
    """The coefficients, and their robust standard errors."""
    from statsmodels.api import GLM, OLS, families

    y, x = (pd.DataFrame(own, dtype=float) for own in model_matrix(formula, table))
    kinds = {
        "gamma": families.Gamma(families.links.Log()),
        "logit": families.Binomial(),
        "poisson": families.Poisson(),
    }
    model = OLS(y, x) if family == "gaussian" else GLM(y, x, kinds[family])
    robust = {"cov_type": "HC0"}
    if cluster:
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(table[cluster])[0]}}
    found = model.fit(**robust)
    return found.params, found.bse


def distances(fit, estimate: pd.Series, error: pd.Series, limit: float) -> tuple[float, list[str]]:
    """The largest, in standard errors, and those beyond the limit."""
    ours = fit.summary().loc[estimate.index, "mean"]
    gaps = ((ours - estimate) / error).abs()
    return gaps.max(), [
        f"{name} is {ours[name]:.4g}, {gap:.1f} standard errors from {estimate[name]:.4g}"
        for name, gap in gaps[~(gaps <= limit)].items()
    ]


def widths(fit, error: pd.Series) -> list[str]:
    ratios = fit.summary().loc[error.index, "sd"] / error
    wrong = ratios[~ratios.between(*_WIDTHS)]
    return [f"the sd of {name} is {own:.2f} times the classical" for name, own in wrong.items()]
