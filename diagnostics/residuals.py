"""Quantile residuals (Dunn and Smyth 1996), which are standard normal if the model is right."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosreg.diagnostics.observed.bins import bins_of
from cosreg.diagnostics.observed.observations import at_draws, by_observation, held_out
from cosreg.diagnostics.style import Figure, colours, literal
from cosreg.diagnostics.zeros import excess_of_zeros
from cosreg.models.basics.arrays import Array, Flags
from cosreg.models.basics.errors import InputError, warn
from cosreg.models.likelihood.censoring import split_at
from cosreg.models.regression import Regression
from cosreg.models.terms.random_effects import RandomEffects
from cosreg.samplers.planning.work import CROWDED
from cosreg.samplers.posterior import Posterior, posterior_of

_BINS = 4
_MOST_VALUES = 1_000_000  # rows times draws; many rows leave little doubt to average over
_MOST_POINTS = 300
_SEED = 19_960_901  # not a usual one, whose uniform draws might be a simulated predictor's too


@dataclass(frozen=True, repr=False)
class ResidualCheck:
    """`table` describes the residuals, overall and in bins of each predictor.

    Under the right model their `mean`, `skew` and excess `kurtosis` are near 0 and their `sd` is
    near 1. `p_value` is that of Neyman's smooth test of all four.
    """

    table: pd.DataFrame
    _residuals: Array
    _weights: Array
    _bins: dict[tuple[str, str], Flags]
    _finding: str | None = None

    def __repr__(self) -> str:
        heading = "Quantile residuals; standard normal if the model is right"
        return "\n".join(filter(None, [heading, str(self.table.round(3)), self._finding]))

    def plot(self) -> Figure:
        """Worm plots (van Buuren and Fredriks 2001): all rows, then a line for each predictor."""
        import matplotlib.pyplot as plt

        overall, *others = self._bins
        names = dict.fromkeys(name for name, _ in others)
        lines = [[overall], *([key for key in others if key[0] == name] for name in names)]
        figure = plt.figure(figsize=(9, 0.9 + 1.8 * len(lines)), layout="constrained")
        grid = figure.add_gridspec(len(lines), _BINS)
        for line, keys in enumerate(lines):
            first = None
            for place, key in enumerate(keys):
                axes = figure.add_subplot(grid[line, place] if line else grid[0, 1:3], sharey=first)
                first, rows = first or axes, self._bins[key]
                _draw_worm(axes, self._residuals[rows], self._weights[rows])
                axes.set_title(literal(": ".join(key)) if line else "all rows", fontsize="small")
        figure.suptitle(
            "A worm that is raised shows a wrong centre; tilted, spread; bent, skew; an S, tails",
            fontsize="medium",
        )
        figure.supylabel("residual less its normal quantile", fontsize="medium")
        figure.supxlabel(
            "normal quantile (grey: the range that chance allows each point, 95%)", fontsize="small"
        )
        return figure


def check_residuals(fit: Any, data: Any = None) -> ResidualCheck:
    """Check the noise that a `Fit` describes, on its own rows or on held-out `data`.

    It warns if there are more zeros than the family can explain.
    """
    posterior = posterior_of(fit, "check_residuals takes one Fit; for a quantile, check_quantile.")
    if not (family := posterior.regression.family).believed:
        raise InputError(
            f"A fit of the {family.describe()} does not describe the noise, so it has no quantile "
            "residuals. Use check_quantile."
        )
    if posterior.regression.classes[1:]:
        raise InputError("Classes have no order, and so no quantile residuals. Use score.")
    if data is None:
        posterior = by_observation(posterior)
        frame, regression = posterior.specification.frame, posterior.regression
    else:
        frame, regression = held_out(posterior, data)
    residuals, weights = quantile_residuals(posterior, regression), regression.weights
    bins = bins_of(posterior.design, frame, weights, _BINS, _BINS)
    table = pd.DataFrame(
        [_describe(residuals[rows], weights[rows]) for rows in bins.values()],
        pd.MultiIndex.from_tuples(bins, names=["predictor", "bin"]),
    )
    if finding := excess_of_zeros(posterior, regression):
        warn(finding)
    return ResidualCheck(table, residuals, weights, bins, finding)


def quantile_residuals(posterior: Posterior, regression: Regression) -> Array:
    """The normal score of each response's place in its predictive distribution.

    A count takes a random place within its step, and a censored row one beyond its limit. A fitted
    row is left out of its own prediction, by truncated importance weights (Ionides 2008). Those
    fail if rows have effects of their own. One draw then serves, at which the residuals are as
    normal as at the truth (Johnson 2007).
    """
    from scipy.special import ndtri, softmax

    family, y = regression.family, regression.y
    count = min(int(np.clip(_MOST_VALUES // len(y), 20, 400)), posterior.size)
    levels = sum(term.size for term in regression.terms if isinstance(term, RandomEffects))
    if regression is posterior.regression and levels > CROWDED * regression.weights.sum():
        count = 1
    kept = np.linspace(0, posterior.size - 1, count).astype(int)
    places, residuals = np.random.default_rng(_SEED).random((len(y), 1)), np.empty(len(y))
    for rows, at in at_draws(posterior, regression, kept):
        seen, shares = y[rows, None], None
        below, within, above = split_at(family, seen, at)
        below, above = below + places[rows] * within, above + (1 - places[rows]) * within
        if regression is posterior.regression and not regression.dependence:
            power = np.minimum(regression.weights[rows, None], 1)
            shares = np.minimum(softmax(-power * family.log_density(seen, at), axis=1), count**-0.5)
        below, above = (np.average(tail, axis=1, weights=shares) for tail in (below, above))
        # From the nearer tail, where a far value keeps its digits.
        residuals[rows] = np.sign(above - below) * ndtri(np.minimum(below, above).clip(1e-300))
    return residuals


def _describe(residuals: Array, weights: Array) -> dict[str, float]:
    from scipy.special import chdtrc, eval_legendre, ndtr

    mean = np.average(residuals, weights=weights)
    second, third, fourth = weights @ (residuals - mean)[:, None] ** [2, 3, 4] / weights.sum()
    orders = np.arange(1, 5)
    totals = eval_legendre(orders[:, None], 2 * ndtr(residuals) - 1) @ weights
    # A weight that is left counts no observations, so it adds no evidence.
    statistic = (2 * orders + 1) @ totals**2 / (weights @ weights)
    return {
        "rows": weights.sum(),
        "mean": mean,
        "sd": np.sqrt(second),
        "skew": third / second**1.5 if np.ptp(residuals) else np.nan,
        "kurtosis": fourth / second**2 - 3 if np.ptp(residuals) else np.nan,
        "p_value": chdtrc(len(orders), statistic),
    }


def _draw_worm(axes: Any, residuals: Array, weights: Array) -> None:
    """A normal quantile plot less its diagonal, with the order statistics' own intervals."""
    from scipy.special import betaincinv, ndtri

    order, count = np.argsort(residuals), weights.sum() ** 2 / (weights @ weights)
    level = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    normal = ndtri(level)
    even = np.linspace(normal[0], normal[-1], _MOST_POINTS)
    shown = np.unique(np.searchsorted(normal, even).clip(max=len(normal) - 1))
    rank, normal = level[shown] * count + 0.5, normal[shown]
    lower, upper = (ndtri(betaincinv(rank, count + 1 - rank, p)) - normal for p in (0.025, 0.975))
    axes.fill_between(normal, lower, upper, color="0.9", linewidth=0)
    axes.axhline(0, color="0.4", linewidth=0.8)
    worm = residuals[order][shown] - normal
    outside = (worm < lower) | (worm > upper)
    axes.scatter(normal, worm, s=6, linewidths=0, c=[colours(2)[flag] for flag in outside.tolist()])
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize="small")
