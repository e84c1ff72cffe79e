"""The local scales of coefficients that are N(0, tau2 lambda_j).

The scales are drawn afresh in each sweep, so no state holds them. Their roots are the spreads in
the chain's own copy of the prior, so the other moves need not know of them.
"""

import math
from typing import NamedTuple

import numpy as np

from cosreg.models.basics.arrays import Array, Indices
from cosreg.models.compiled import kernel
from cosreg.models.compiled.lanes import LANES
from cosreg.models.compiled.primitives import scratch
from cosreg.samplers.gaussian.cholesky import project
from cosreg.samplers.gaussian.surrogate import Surrogate
from cosreg.samplers.gaussian.whitening import (
    Whitening,
    colour,
    current_system,
    held_energy,
    left_out,
    refactor,
    settle,
    spare_system,
    whiten,
)
from cosreg.samplers.mcmc.moves.base import (
    Move,
    Shared,
    current_loss,
    factor_at,
    loss_at,
)
from cosreg.samplers.shapes.layout import map_of
from cosreg.samplers.shapes.mapping import Map, accept, expand, locate
from cosreg.samplers.target.layout import Arrays, Layout
from cosreg.samplers.target.problem import PriorTable, Problem, State

_LEAST_SHARE = 0.03
_BORN, _RANGE = 3.0, 11.5  # the least prior variance times G at a birth, and the range of its log
_HOPELESS = 25.0  # a gap in log evidence that no draw makes up
_KNOWN = 2 * LANES + 1
_WORTH = 30.0  # the prior variance times G, from which a coefficient is often relocated


class _Settings(NamedTuple):
    mapping: Map | None
    stored: Indices
    positions: Indices
    terms: Indices
    """Each local coefficient's place among the coefficients, the parameters and the terms."""
    by_sums: bool
    """Whether `Shared.sums` are the loss, as they are given the latents."""
    before: Array


@kernel
def _log_prior(log_scale: float) -> float:
    """Of log lambda, for lambda ~ InvGamma(1/2, 1/2)."""
    return -(log_scale + math.exp(-log_scale) + math.log(2 * math.pi)) / 2


@kernel
def _added_evidence(w: Whitening, system: int, j: int, variance: float, known: Array) -> float:
    """From switching j on: (q^2 v / (1 + s v) - log(1 + s v)) / 2 (Tipping and Faul 2003).

    s = G_jj - l'l and q = m_j - l'r. `known` keeps what `project` gave, and then from which j.
    """
    factor, lane = w.factor[0], j % LANES
    if known[-1] != j - lane:
        known[-1], active = j - lane, w.order[system, : w.active[system]]
        project(w.gram, factor, active, w.upper[system], j - lane, known)
    growth = 1 + variance * max(factor * w.diagonal[j] - known[lane], 0.0)
    pull = factor * w.moment[j] - known[LANES + lane]
    return float(pull * pull * variance / growth - math.log(growth)) / 2


@kernel
def _relocate(
    rng: np.random.Generator,
    prior: PriorTable,
    state: State,
    w: Whitening,
    term: int,
    there: int,
) -> int:
    """A large scale changes places with a small one, drawn in proportion to the evidence.

    Several sets of parts can draw one spike, and single births and deaths seldom lead between them.
    The prior stays as it is, and so do the candidates and the chance of picking that scale.
    """
    start, stop, sd = prior.bounds[term], prior.bounds[term + 1], w.sd[there]
    most, total, j = 0.0, 0.0, -1
    for k in range(start, stop):
        most = max(most, w.diagonal[k])
    for k in range(start, stop):
        weight = 1 - _WORTH / (_WORTH + sd[k] ** 2 * most * w.factor[0])
        total += weight
        j = k if total * rng.random() < weight else j
    variance, least = sd[j] ** 2, w.least_share[0] / w.factor[0]
    if rng.random() >= total or variance * w.diagonal[j] <= least:
        return there
    scales, here = prior.spread, w.current[0]
    without = spare_system(here, there)
    large, scales[j] = scales[j], 0.0
    refactor(prior, state, w, without, there)
    best, chosen, known = -math.inf, j, scratch(_KNOWN)
    known[-1] = -1
    for step in range(stop - start):
        k = start + (j - start + step) % (stop - start)
        if variance * w.diagonal[k] > least and (k == j or sd[k] ** 2 * most <= least):
            score = _added_evidence(w, without, k, variance, known)
            score -= math.log(rng.standard_exponential()) if score > best - _HOPELESS else 0.0
            best, chosen = (score, k) if score > best else (best, chosen)
    scales[j], scales[chosen] = scales[chosen], large
    if chosen == j:
        return there
    refactor(prior, state, w, spare_system(here, without), without)
    return spare_system(here, without)


@kernel
def _switch(
    rng: np.random.Generator,
    prior: PriorTable,
    state: State,
    w: Whitening,
    settings: _Settings,
) -> int:
    """Births and deaths, with the coefficients integrated out. Gives the system that is reached.

    A birth proposes a large log lambda uniformly, and a death proposes it from the prior. Smaller
    ones come and go with the Gibbs draw. The scan, with a relocation at its end, runs forwards or
    backwards at random, so that the whole is reversible.
    """
    scales, here, count = prior.spread, w.current[0], len(settings.positions)
    there, backwards = here, rng.random() < 0.5
    term = settings.terms[int(count * rng.random())]
    if backwards:
        there = _relocate(rng, prior, state, w, term, there)
    known = scratch(_KNOWN)
    known[-1] = -1
    for step in range(count):
        index = count - 1 - step if backwards else step
        j, log_tau2 = settings.positions[index], state.hyper[settings.terms[index], 0]
        information, old, trial = w.factor[0] * w.diagonal[j], scales[j], spare_system(here, there)
        share = w.sd[there, j] ** 2 * information
        on = share > _LEAST_SHARE
        if not information > 0 or (on and not _BORN < share < _BORN * math.exp(_RANGE)):
            continue
        if on:
            scales[j] = 1 / abs(rng.standard_normal())
            if share * (scales[j] / old) ** 2 > _LEAST_SHARE:
                scales[j] = old
                continue
            refactor(prior, state, w, trial, there)
            ratio = w.evidence[trial] - w.evidence[there] - math.log(_RANGE)
            ratio -= _log_prior(2 * math.log(old))
        else:
            variance = _BORN / information * math.exp(_RANGE * rng.random())
            new = math.log(variance) - log_tau2
            ratio = _added_evidence(w, there, j, variance, known) + math.log(_RANGE)
            ratio += _log_prior(new)
        if not math.log(rng.random()) < ratio < math.inf:
            scales[j] = old
            continue
        if not on:
            scales[j] = math.exp(new / 2)
            refactor(prior, state, w, trial, there)
        there, known[-1] = trial, -1
    return int(there if backwards else _relocate(rng, prior, state, w, term, there))


class LocalScales(Move):
    statistic = "local_acceptance"
    by_sums = False

    def settings(self, layout: Arrays, surrogate: Surrogate) -> _Settings:
        assert isinstance(layout, Layout)
        mapping, stored = map_of(layout), layout.local
        positions = mapping.local if mapping else stored
        terms = np.searchsorted(layout.prior.bounds, stored, "right") - 1
        return _Settings(mapping, stored, positions, terms, self.by_sums, np.zeros(len(stored)))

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
        """lambda_j ~ InvGamma(1, (1 + c_j^2 / tau2) / 2); then births and deaths.

        Those are tested together with the whitened coefficients held, as in `Smoothness`.
        """
        mapping, by_sums, kept = settings.mapping, settings.by_sums, problem.prior.spread
        w, c, scale = shared.whitening, state.coefficients, state.scale[0]
        loss = math.nan if by_sums else current_loss(problem, shared, state)
        for index, j in enumerate(settings.stored):
            own = state.hyper[settings.terms[index]]
            rate = (1 + c[j] ** 2 * math.exp(-own[0])) / 2
            settings.before[index] = kept[j] = math.sqrt(rate / rng.standard_exponential())

        quadratic = shared.sums if by_sums else shared.surrogate
        prior, sums, p = locate(mapping, problem.prior, quadratic, state)
        white, new = shared.by_coefficient[0, : len(p)], shared.by_coefficient[1, : len(p)]
        factor = factor_at(problem, scale)
        here = current_system(prior, sums, factor, _LEAST_SHARE, state, w)
        whiten(sums, w, here, p, white)
        there, passed = _switch(rng, prior, state, w, settings), True
        if there != here:
            colour(sums, w, there, white, True, new)
            if by_sums:
                c, new_loss, error = new, loss, left_out(w, here, p) - left_out(w, there, new)
            else:
                error = loss + held_energy(prior, w, here, p) + expand(mapping, p)[1]
                c, extra = expand(mapping, new)
                new_loss = loss_at(problem, shared, c, scale)
                error -= new_loss + held_energy(prior, w, there, new) + extra
            if passed := math.log(rng.random()) < error < math.inf:
                loss = new_loss
                accept(mapping, new, c, state)
                settle(w, there, state)
        for index, j in enumerate(settings.positions):
            kept[settings.stored[index]] = prior.spread[j] if passed else settings.before[index]
        shared.loss[0] = loss
        return 1.0 * passed


class LocalScalesGivenLatents(LocalScales):
    by_sums = True
