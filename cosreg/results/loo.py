"""The log-likelihood of each row and draw, and ArviZ's leave-one-out score, piece by piece."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.observed.observations import by_observation
from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.basics.errors import InputError
from cosreg.models.basics.memory import require_memory
from cosreg.models.families.quantile import check_loss
from cosreg.models.regression import Regression
from cosreg.results.idata import Dataset, by_row
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.pymc import compatibility
from cosreg.samplers.runtime.mixing import array_statistics

_PIECE = 2_000_000  # values
_LEAST_DRAWS = 50  # a Pareto tail is fitted to a fifth of them


def require_draws(posterior: Posterior, request: str) -> None:
    if posterior.size < _LEAST_DRAWS:
        raise InputError(f"{request} needs at least {_LEAST_DRAWS} draws; fit again with more.")


def log_likelihood_group(posterior: Posterior, log_jacobian: Array) -> Dataset:
    count, request = len(posterior.regression.y), "The log-likelihood of each row and draw"
    require_memory(posterior.size * count, request, "loo() does without it.")
    values = np.empty((*posterior.sample.shape, count))
    for rows, piece in _log_likelihoods(posterior, log_jacobian):
        values[..., rows] = piece
    return by_row(posterior.regression, values)


def loo_in_pieces(posterior: Posterior, log_jacobian: Array, draws: Dataset) -> Any:
    """What `az.loo` gives for all the rows at once, less the importance weights."""
    import xarray as xr

    posterior, log_jacobian = _observations(posterior, log_jacobian)
    arviz, efficiency, found = compatibility.import_arviz(), 1.0, []
    if draws.sizes["chain"] > 1:
        sizes = arviz.ess(draws, method="mean").data_vars.values()
        efficiency = np.hstack([np.ravel(size) for size in sizes]).mean() / posterior.size
    with warnings.catch_warnings(record=True, action="always") as caught:
        for rows, piece in _log_likelihoods(posterior, log_jacobian):
            group = by_row(posterior.regression, piece).assign_coords(row=rows)
            idata = compatibility.inference_data({"posterior": draws, "log_likelihood": group})
            part = arviz.loo(idata, pointwise=True, reff=efficiency)
            found.append(part if isinstance(part, pd.Series) else replace(part, log_weights=None))
    for warning in {str(each.message): each.message for each in caught or []}.values():
        warnings.warn(warning, stacklevel=3)
    first = found[0]
    series = isinstance(first, pd.Series)  # as in ArviZ 0
    total, penalty, by_rows = ("elpd_loo", "p_loo", "loo_i") if series else ("elpd", "p", "elpd_i")
    whole = {k: xr.concat([getattr(p, k) for p in found], "row") for k in (by_rows, "pareto_k")}
    whole |= {k: sum(getattr(p, k) for p in found) for k in (total, penalty, "n_data_points")}
    # ArviZ's versions differ in whether the variance divides by n or by n - 1.
    scores = getattr(first, by_rows)
    ddof = int(not np.isclose(first.se**2, scores.size * scores.var(), rtol=1e-9, atol=0))
    error = float(np.sqrt(whole[by_rows].size * whole[by_rows].var(ddof=ddof)))
    merged = whole | {"se": error, "warning": any(part.warning for part in found)}
    if series:
        return type(first)([merged.get(k, value) for k, value in first.items()], first.index)
    return replace(first, **merged)


def _observations(posterior: Posterior, log_jacobian: Array) -> tuple[Posterior, Array]:
    """Whole weights count observations, of which one is left out at a time."""
    weights = posterior.regression.weights
    numbered = posterior.specification.frame.reset_index(drop=True)
    specification = replace(posterior.specification, frame=numbered, assembled=posterior.regression)
    repeated = by_observation(replace(posterior, specification=specification))
    rows = repeated.specification.frame.index
    return repeated, (log_jacobian / weights)[rows] * repeated.regression.weights


def _log_likelihoods(posterior: Posterior, log_jacobian: Array) -> Iterator[tuple[Indices, Array]]:
    """Some rows, and their values by chain, draw and row."""
    calibrated = posterior.specification.scale == "calibrated"
    constants = log_jacobian + (_pinball_constants(posterior) if calibrated else 0)
    for rows, part in _parts(posterior):
        values = part.log_likelihood(posterior.draws)
        values = (break_ties(values) if calibrated else values) + constants[rows, None]
        yield rows, break_ties(values).T.reshape(*posterior.sample.shape, -1)


def _pinball_constants(posterior: Posterior) -> Array:
    """What to add to each row's log-likelihood, so that calibrated fits can be compared.

    A calibrated scale differs between formulas. A constant leaves a row's importance weights as
    they are. It is chosen so that the score is the asymmetric Laplace's log density at the
    held-out estimate, with the mean held-out loss as its scale. The total falls as that loss rises.
    """
    from scipy.special import logsumexp

    regression, draws = posterior.regression, posterior.draws
    require_draws(posterior, "A calibrated fit's log-likelihood")
    family, weights, y = regression.family, regression.weights, regression.y
    estimate, plain = np.empty((2, len(y)))
    for rows, part in _parts(posterior):
        values = break_ties(part.log_likelihood(draws))
        log_weights = np.asarray(array_statistics().psislw(values)[0])
        eta = part.linear_predictor(part.covariates, draws)
        estimate[rows] = np.sum(np.exp(log_weights) * eta, axis=1)
        plain[rows] = logsumexp(values + log_weights, axis=1)
    scale = np.average(check_loss(y - estimate, family.constant), weights=weights)
    return np.asarray(weights * family.log_density(y, {"eta": estimate, "scale": scale}) - plain)


def _parts(posterior: Posterior) -> Iterable[tuple[Indices, Regression]]:
    regression, count = posterior.regression, len(posterior.regression.y)
    pieces = 1 + min(count * posterior.size // _PIECE, count // 4)
    for rows in np.array_split(np.arange(count), pieces):
        yield rows, regression.take(rows)


def break_ties(values: Array) -> Array:
    """Spread out, by about 1e-9 and in place, the rows whose log-likelihood hardly varies.

    Leaving such a row out changes nothing, so its score is its own value. But ArviZ fits a Pareto
    tail to every row's importance weights, and fails on equal ones.
    """
    ramp = np.linspace(-1, 1, values.shape[1])
    for row in values:
        size = 1e-9 + 1e-12 * abs(row[0])
        if np.ptp(row) < 1000 * size:
            row[:] = row.mean() + size * ramp
        elif np.mean(row > row.max() - size) > 0.5:
            row += size * ramp
    return values
