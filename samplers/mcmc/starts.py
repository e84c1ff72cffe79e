"""Where chains start. They start apart, so that R-hat can tell whether they have met."""

import numpy as np

from cosreg.models.arrays import Array
from cosreg.samplers.kernels.problem import Hyperparameters, State
from cosreg.samplers.target.layout import Layout
from cosreg.samplers.target.surrogate import Surrogate, coefficient_posterior, prior_sd

_JITTER = 1.0, 0.3  # of log tau2 and log gamma
_MOST_ROWS = 20_000  # from which the columns' size is judged
_WIDENING = 1.5  # of the coefficients' spread


def jittered(rng: np.random.Generator, layout: Layout, draws: State) -> State:
    """One of these draws, with its smoothness jittered."""
    state = State(*(field.copy() for field in draws.at(rng.integers(len(draws.scale)))))
    jitter = np.repeat(_JITTER, [1, len(layout.prior.order)])
    state.smoothness[:] += jitter * rng.uniform(-1, 1, state.smoothness.shape)
    return state


def start_near(
    rng: np.random.Generator, layout: Layout, surrogate: Surrogate, draws: State
) -> State:
    """A jittered draw, with coefficients that are overdispersed."""
    state = jittered(rng, layout, draws)
    gaussian = coefficient_posterior(layout, surrogate.sums, prior_sd(layout, state), state)
    centre = gaussian.mean
    away = _WIDENING * gaussian.deviations(rng, ())
    scale = state.scale[0]
    # A loss such as exp(eta) can be a wall on one side, high on which a chain could not move.
    most = np.inf if layout.regression.mixture else layout.loss(centre, scale) + len(centre) + 10
    while most < np.inf and layout.loss(centre + away, scale) > most:
        away /= 2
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
    state.smoothness[:] = dispersed_smoothness(rng, prior)
    if regression.scale_prior:
        state.scale[0] = regression.family.scale.of_width(unit) * np.exp(rng.uniform(-2, 0.5))
    return state


def dispersed_smoothness(rng: np.random.Generator, prior: Hyperparameters) -> Array:
    shape, rate, gamma_rate = prior.smoothness.T
    log_tau2 = np.log(rate / shape) + rng.uniform(-1, 2, len(shape))
    drawn = np.column_stack(
        [log_tau2, *(rng.uniform(-1.5, 0.5, (len(prior.order), len(shape))) - np.log(gamma_rate))]
    )
    drawn[prior.phis > 0, 1:] += 0.5  # about zero
    return drawn
