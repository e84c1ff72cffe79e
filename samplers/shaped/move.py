"""The smoothness and Hamiltonian moves, made on the parameters under the Gauss-Newton metric.

The posterior bends, so a path needs many kicks. Where the surrogate in the coefficients is good
they come from it, and cost no pass over the rows. Every test is on the exact loss.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.arrays import Array
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.coefficients import add_prior_gradient, prior_energy
from cosreg.samplers.kernels.loss import NearRows, dot, loss_gradient
from cosreg.samplers.kernels.problem import Hyperparameters, Problem, State
from cosreg.samplers.kernels.smoothness import (
    adapt_proposals,
    dense_terms,
    log_smoothness_prior,
    propose_smoothness,
)
from cosreg.samplers.kernels.sums import Sums
from cosreg.samplers.kernels.whitening import (
    SLOTS,
    Whitening,
    colour,
    explained,
    factor_slot,
    new_whitening,
    outdate,
    prepare,
    pull_back,
    settle,
    whiten,
)
from cosreg.samplers.layout import Arrays
from cosreg.samplers.moves.base import LEAST_SHARE, Move, Shared, assign, current_loss, loss_at
from cosreg.samplers.moves.hamiltonian import rotate
from cosreg.samplers.shaped.curves import Curves, contract, expand
from cosreg.samplers.shaped.layout import ShapedLayout
from cosreg.samplers.surrogate import Surrogate

_MOST_KICKS = 200
_ACCEPTANCE = 0.85
_ANGLE = 2.5  # more than a quarter turn, as a mean curvature understates the posterior's spread
_SHORT_SHARE = 0.15  # of the paths; they use the rows, and leave places where long ones fail
_ROUNDS = 6  # of the smoothness's proposals
_P, _WHITE, _NEW, _MOMENTUM, _GRADIENT = range(5)


class _Settings(NamedTuple):
    curves: Curves
    prior: Hyperparameters
    metric: Sums
    whitening: Whitening
    gram: Array
    """The surrogate's, in full; empty if the kicks are to come from the rows."""
    rows: NearRows
    length: Array
    """Of a step, and the paths from which that was learnt."""
    by_parameter: Array
    work: Array


@kernel
def _energy(problem: Problem, shared: Shared, s: _Settings, slot: int, p: Array) -> float:
    """Minus the log prior of p. Its coefficients are left in the first row of scratch space."""
    sd = s.whitening.sd[slot]
    total = expand(s.curves, p, shared.by_coefficient[0], s.work) + prior_energy(
        s.prior, s.whitening.levels, sd, p
    )
    for j in range(problem.prior.bounds[0], s.prior.bounds[0]):
        total -= (p[j] / sd[j]) ** 2 / 2
    return total


@kernel
def _quadratic(gram: Array, moment: Array, c: Array, factor: float, slopes: Array) -> float:
    """factor (c'Gc / 2 - m'c), with its gradient."""
    total = 0.0
    for j in range(len(gram)):
        slopes[j] = 0.0
        if c[j]:
            product = dot(gram[j], c)
            slopes[j] = factor * (product - moment[j])
            total += c[j] * (product / 2 - moment[j])
    return factor * total


@kernel
def _keep(shared: Shared, state: State, s: _Settings, loss: float) -> None:
    """Accept the new parameters, which were the last to be expanded."""
    new = s.by_parameter[_NEW]
    assign(s.by_parameter[_P], new)
    assign(state.coefficients, shared.by_coefficient[0])
    for j in range(len(new)):
        state.coefficients[s.curves.stored[j]] = new[j]
    shared.loss[0] = loss


@kernel
def _move_slopes(
    rng: np.random.Generator, problem: Problem, shared: Shared, state: State, s: _Settings
) -> None:
    """Metropolis steps for each slope alone. Near zero it is free, which the metric cannot know."""
    p, new, slot = s.by_parameter[_P], s.by_parameter[_NEW], s.whitening.current[0]
    for at in s.curves.places[:, 1]:
        for _ in range(2 if at >= 0 else 0):
            change = shared.loss[0] + _energy(problem, shared, s, slot, p)
            assign(new, p)
            new[at] += 5 * 0.2 ** rng.random() * rng.standard_normal()
            change -= _energy(problem, shared, s, slot, new)
            loss = loss_at(problem, shared, shared.by_coefficient[0], state.scale[0])
            if math.log(rng.random()) < change - loss < math.inf:
                _keep(shared, state, s, loss)


@kernel
def _move_smoothness(
    rng: np.random.Generator, problem: Problem, shared: Shared, state: State, s: _Settings
) -> None:
    """Metropolis steps for each dense term's smoothness, with the whitened parameters held."""
    w, p, white, new = s.whitening, s.by_parameter[_P], s.by_parameter[_WHITE], s.by_parameter[_NEW]
    here, terms = w.current[0], dense_terms(s.prior, len(w.moment))
    energy = shared.loss[0] + _energy(problem, shared, s, here, p) - _log_volume(w, here)
    for step in range(_ROUNDS * terms):
        term, there = step % terms, (here + 1) % SLOTS
        value = state.smoothness[term]
        if rng.random() < 0.5:
            ratio = propose_smoothness(rng, s.prior, term, shared.proposals[term], value)
        else:  # where the posterior bends, only a short step passes
            ratio, width = -log_smoothness_prior(s.prior, term, value), 0.1 ** rng.random()
            for j in range(s.prior.free[term]):
                value[j] += width * rng.standard_normal()
            ratio += log_smoothness_prior(s.prior, term, value)
        factor_slot(s.prior, state, w, there, here)
        colour(s.metric, w, there, white, 1.0, new)
        new_energy = _energy(problem, shared, s, there, new) - _log_volume(w, there)
        loss = loss_at(problem, shared, shared.by_coefficient[0], state.scale[0])
        if math.log(rng.random()) < ratio + energy - new_energy - loss < math.inf:
            here, energy = there, new_energy + loss
            _keep(shared, state, s, loss)
        settle(w, here, state)


@kernel
def _log_volume(w: Whitening, slot: int) -> float:
    """-log det L: the Jacobian from z to the parameters over their prior sds."""
    return float(w.evidence[slot] - explained(w, slot))


@kernel
def _follow_path(
    rng: np.random.Generator,
    problem: Problem,
    shared: Shared,
    state: State,
    tuning: bool,
    s: _Settings,
) -> float:
    """As `Hamiltonian` does. The step is tuned on the error that a shorter one could mend."""
    w, work, scale = s.whitening, s.by_parameter, state.scale[0]
    white, new, momentum, gradient = work[_WHITE], work[_NEW], work[_MOMENTUM], work[_GRADIENT]
    c, slopes, slot = shared.by_coefficient[0], shared.by_coefficient[1], w.current[0]
    sd, moment = w.sd[slot], shared.surrogate.moment
    factor = 1 / scale if problem.likelihood.scaled else 1.0
    for j in range(len(white)):
        momentum[j] = rng.standard_normal()
    change = _energy(problem, shared, s, slot, work[_P]) + dot(momentum, momentum) / 2
    by_surrogate = _quadratic(s.gram, moment, c, factor, slopes)

    length, short = s.length[0] * 1.5 * 0.15 ** rng.random(), rng.random() < _SHORT_SHARE
    kicks = min(1 + int(_ANGLE * (0.5 + rng.random()) / length), _MOST_KICKS)
    from_rows = short or not len(s.gram)
    if short:
        kicks, length = min(kicks, 4), length * rng.random()
    for kick in range(kicks):
        rotate(white, momentum, length if kick else length / 2)
        colour(s.metric, w, slot, white, 0.0, new)
        if not expand(s.curves, new, c, s.work) < 1e8:
            change = -math.inf
            break
        if from_rows:
            fitted = shared.by_cell
            loss_gradient(s.rows, problem.likelihood, c, scale, fitted[0], fitted[1], slopes)
        else:
            _quadratic(s.gram, moment, c, factor, slopes)
        contract(s.curves, new, slopes, s.work, gradient)
        add_prior_gradient(s.prior, w.levels, sd, new, gradient)
        for j in range(problem.prior.bounds[0], s.prior.bounds[0]):
            gradient[j] -= new[j] / (sd[j] * sd[j])
        pull_back(s.metric, w, slot, gradient)
        for j in range(w.active[slot]):
            a = w.order[slot, j]
            momentum[a] -= length * (gradient[a] - white[a])
        for j in range(len(w.moment), len(new)):
            momentum[j] -= length * (gradient[j] - white[j])
    rotate(white, momentum, length / 2)
    colour(s.metric, w, slot, white, 1.0, new)
    change -= _energy(problem, shared, s, slot, new) + dot(momentum, momentum) / 2
    loss = loss_at(problem, shared, c, scale)
    exact = change + shared.loss[0] - loss
    if tuning and not short:
        own = exact if from_rows else change + by_surrogate
        own -= _quadratic(s.gram, moment, c, factor, slopes)
        chance = math.exp(min(own, 0.0)) if own > -math.inf else 0.0
        s.length[1] += 1
        s.length[0] *= math.exp((0.05 + 10 / (s.length[1] + 10)) * (chance - _ACCEPTANCE))
        s.length[0] = min(max(s.length[0], 1e-4), 1.0)
    if math.log(rng.random()) < exact < math.inf:
        _keep(shared, state, s, loss)
        return 1.0
    return 0.0


class ShapedMove(Move):
    statistic = "hamiltonian_acceptance"

    def __init__(self, layout: ShapedLayout) -> None:
        self.length, size = np.array([0.1, 0.0]), len(layout.curves.stored)
        dense = size - (layout.cells.size - layout.cells.dense)
        cells = layout.cells._replace(dense=dense, size=size)
        self.whitening = new_whitening(cells, layout.new_state())
        self.metric: Sums
        self.gram: Array
        self.rows: NearRows

    def adopt(self, surrogate: Surrogate) -> None:
        self.rows = surrogate.nearest
        self.length[1] = min(self.length[1], 30)
        outdate(self.whitening)

    def settings(self, layout: Arrays) -> _Settings:
        assert isinstance(layout, ShapedLayout)
        learnt = self.metric, self.whitening, self.gram, self.rows, self.length
        scratch = np.zeros((5, len(layout.curves.stored))), layout.new_work()
        return _Settings(layout.curves, layout.parameter_prior, *learnt, *scratch)

    @staticmethod
    @kernel
    def step(
        rng: np.random.Generator,
        problem: Problem,
        shared: Shared,
        state: State,
        tuning: bool,
        settings: _Settings,
    ) -> float:
        s, p = settings, settings.by_parameter[_P]
        for j in range(len(p)):
            p[j] = state.coefficients[s.curves.stored[j]]
        current_loss(problem, shared, state)
        own = Problem(problem.cells, problem.rows, problem.likelihood, s.prior)
        slot = prepare(own, s.metric, LEAST_SHARE, state, s.whitening)
        _move_slopes(rng, problem, shared, state, s)
        whiten(s.metric, s.whitening, slot, p, s.by_parameter[_WHITE])
        _move_smoothness(rng, problem, shared, state, s)
        if tuning:
            terms = dense_terms(s.prior, len(s.whitening.moment))
            adapt_proposals(state.smoothness[:terms], shared.proposals[:terms])
        return _follow_path(rng, problem, shared, state, tuning, s)
