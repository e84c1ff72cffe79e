"""Importance weights: the true likelihood over a surrogate's."""

import math
from itertools import combinations_with_replacement

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.samplers.gaussian.surrogate import Surrogate, scale_terms, unseen
from cosreg.samplers.target.layout import Layout, loss_address
from cosreg.samplers.target.loss import NearRows, Room, new_room, predict, rows_loss
from cosreg.samplers.target.problem import BLOCK, Cells, Likelihood, Rows, State
from cosreg.samplers.target.sums import sum_squares

_UNSEEN = 0.05  # standard errors: both losses move alike by a cosine that is this small
_BLOCKS = 16  # of cells, which stay in the cache while all draws visit them
_DEGREE, _DRAWS_EACH = 4, 3  # of a polynomial, and for each of its terms
_MOST_ERROR = 1e-3  # of that, in the loss


def spread(log_weights: Array) -> float:
    """The weights' coefficient of variation, or their logs' sd if that is more."""
    if not np.isfinite(log_weights).all():
        return np.inf
    weights = np.exp(log_weights - log_weights.max())
    return float(max(weights.std() / weights.mean(), log_weights.std()))


def resample(rng: np.random.Generator, log_weights: Array) -> Indices:
    """Systematically and in order, so that repeats show as autocorrelation, and are few."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(total / total[-1], (rng.random() + np.arange(len(total))) / len(total))


def log_weights(layout: Layout, surrogate: Surrogate, near: NearRows, draws: State) -> Array:
    """The surrogate less the true loss, for each draw."""
    seen = np.abs(draws.coefficients) >= unseen(layout, surrogate, _UNSEEN)
    draws = State(draws.coefficients * seen, draws.hyper.copy(), draws.scale.copy())
    found = np.empty(len(draws.scale))
    _fill_surrogate(surrogate, layout.scaled, draws, found)
    if surrogate.bend:
        found -= layout.scale_loss(*draws.scale[:, 0])
    losses = _with_polynomial(layout, near, draws) if layout.kernels.varying_loss else None
    return found - (_losses(layout.likelihood(), near, draws) if losses is None else losses)


def _with_polynomial(layout: Layout, near: NearRows, draws: State) -> Array | None:
    """The terms that hold only the scale and the uniform parameters, as Tweedie's series does,
    add up to a smooth function of those few. A polynomial stands for it, if one is that exact.
    """
    uniform = draws.coefficients[:, layout.cells.predictor >= len(layout.regression.varying)]
    points = np.hstack([np.log(draws.scale), uniform])
    count = _DRAWS_EACH * math.comb(points.shape[1] + _DEGREE, _DEGREE)
    if 2 * count > len(points):
        return None
    points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    powers = combinations_with_replacement([np.ones(len(points)), *points.T], _DEGREE)
    design = np.column_stack([math.prod(factors) for factors in powers])
    outermost = np.argsort(np.sum(points**2, axis=1))[-count // 3 :]
    some, likelihood = np.r_[: count - len(outermost), outermost], layout.likelihood()
    varying = likelihood._replace(loss=loss_address(layout.kernels.varying_loss))
    losses = _losses(varying, near, draws)
    rest = _losses(likelihood, near, draws.at(some)) - losses[some]
    fitted = design @ np.linalg.lstsq(design[some], rest)[0]
    return losses + fitted if np.abs(fitted[some] - rest).max() < _MOST_ERROR else None


def _losses(likelihood: Likelihood, near: NearRows, draws: State) -> Array:
    """Each block of rows is read once."""
    cells, rows, slope, constant, _ = near
    found: Array = (constant + draws.coefficients @ slope) / draws.scale[:, 0]
    for first in range(0, len(cells.columns), _BLOCKS):
        blocks = slice(first, first + _BLOCKS)
        part = cells._replace(columns=cells.columns[blocks], levels=cells.levels[blocks])
        within = rows.take(slice(*rows.cell.searchsorted([first * BLOCK, blocks.stop * BLOCK])))
        within = within._replace(cell=within.cell - first * BLOCK)
        _add_losses(part, within, likelihood, new_room(part, within), draws, found)
    return found


@kernel
def _fill_surrogate(surrogate: Surrogate, scaled: bool, draws: State, losses: Array) -> None:
    for draw in range(len(losses)):
        coefficients, scale = draws.coefficients[draw], draws.scale[draw, 0]
        slope, divided = scale_terms(surrogate, scaled, coefficients)
        losses[draw] = slope * math.log(scale / surrogate.scale) + divided / scale
        if not scaled:
            losses[draw] += sum_squares(surrogate.sums, coefficients) / 2


@kernel
def _add_losses(
    cells: Cells, rows: Rows, likelihood: Likelihood, room: Room, draws: State, totals: Array
) -> None:
    for draw in range(len(totals)):
        predict(cells, draws.coefficients[draw], room)
        totals[draw] += rows_loss(rows, likelihood, room, draws.scale[draw, 0])
