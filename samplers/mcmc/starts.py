"""Where chains start. They start apart, so that R-hat can tell whether they have met."""

import numpy as np

from cosreg.models.basics.arrays import Array
from cosreg.samplers.gaussian.factor import Gaussian
from cosreg.samplers.gaussian.newton import line_search
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.problem import PriorTable, State

_JITTER = 1.0, 0.3  # of log tau2, and of the other hyperparameters
_MOST_ROWS = 20_000  # from which the columns' size is judged
_WIDENING = 1.5  # of the coefficients' spread


def one_of(rng: np.random.Generator, draws: State) -> State:
    return State(*(field.copy() for field in draws.at(rng.integers(len(draws.scale)))))


def jittered(rng: np.random.Generator, layout: Layout, draws: State) -> State:
    """One of these draws, with its hyperparameters jittered."""
    state = one_of(rng, draws)
    jitter = np.repeat(_JITTER, [1, len(layout.prior.order)])
    state.hyper[:] += jitter * rng.uniform(-1, 1, state.hyper.shape)
    return state


def start_near(
    rng: np.random.Generator, layout: Layout, surrogate: Surrogate, draws: State
) -> State:
    """A jittered draw, with coefficients that are overdispersed."""
    state = jittered(rng, layout, draws)
    gaussian, scale = Gaussian.at(layout, surrogate.sums, state), state.scale[0]
    centre, away = gaussian.mean, _WIDENING * gaussian.deviations(rng, ())
    if not layout.regression.mixture:
        # A loss such as exp(eta) can be a wall on one side, high on which a chain could not move.
        most = layout.loss(centre, scale) + len(centre) + 10
        away = away * line_search(lambda share: layout.loss(centre + share * away, scale) <= most)
    state.coefficients[:] = centre + away
    return state


def dispersed_start(rng: np.random.Generator, layout: Layout) -> State:
    """A random straight fit, about as far from the data as the data is wide."""
    regression, prior, state = layout.regression, layout.prior, layout.new_state()
    unit = regression.unit
    linear = regression.covariates.linear[:: 1 + len(regression.y) // _MOST_ROWS]
    linear = linear @ regression.beta_prior.root
    reach = np.sqrt(np.sum(linear**2) / len(linear)) or 1.0
    state.coefficients[layout.span(-1)] = rng.normal(size=linear.shape[1]) * min(unit / reach, 1)
    state.hyper[:] = dispersed_hyper(rng, prior)
    if regression.scale_prior:
        state.scale[0] = regression.family.scale.of_width(unit) * np.exp(rng.uniform(-2, 0.5))
    return state


def dispersed_hyper(rng: np.random.Generator, prior: PriorTable) -> Array:
    """About their priors' middles. The constants: a shape and rate, a rate, or an sd and mean."""
    first = prior.constants[..., 0]
    second = prior.constants[..., 1]
    place = np.arange(1 + len(prior.order))
    drawn = rng.uniform(-1.5, 0.5, first.shape)
    drawn += np.where(place <= prior.gammas[:, None], -np.log(first), second + 0.5)
    drawn[:, 0] = np.log(second[:, 0] / first[:, 0]) + rng.uniform(-1, 2, len(first))
    return drawn
