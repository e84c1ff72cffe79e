"""Draws under the sandwich likelihood: "gibbs" samples the smoothness, and "vb" does not."""

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from cosreg.models.regression import Regression
from cosreg.samplers.dependent.sandwich import Sandwich
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.gibbs.driver import Driver
from cosreg.samplers.gibbs.ensemble import Ensemble
from cosreg.samplers.gibbs.starts import dispersed_smoothness
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.layout import Layout, lay_out
from cosreg.samplers.moves.base import Move
from cosreg.samplers.moves.conjugate import Conjugate
from cosreg.samplers.moves.variance import Variance
from cosreg.samplers.sample import Run, Sample
from cosreg.samplers.variational.ascent import draw


def sample_dependent(regression: Regression, method: str, run: Run) -> Sample:
    began, rng = time.process_time(), np.random.default_rng(run.seed)
    with threadpool_limits(1, user_api="blas"):
        sandwich = Sandwich(lay_out(regression))
        q, layout = sandwich.q, sandwich.q.layout
        if method == "gibbs":
            sample = _sample_smoothness(sandwich, run)
        else:
            state = draw(q, rng, (run.chains, run.draws), corrected=True)
            sample = Sample(layout.name(state), 0.0, notes={"independent": True})
    draws, name = dict(sample.draws), regression.family.scale.name
    if regression.scale_prior and not _only_in_prior(layout):
        assert q.scale
        power = regression.family.scale.power
        share = (
            regression.weights.sum() / power if power else q.scale.shape
        ) / sandwich.design_effect
        count = regression.scale_prior[0] + max(share, 3)
        scale = count / q.scale_moments.precision / rng.gamma(count, size=sample.shape)
        for term in layout.terms:
            if term.scaled:
                draws[term.tau2_name] = draws[term.tau2_name] * draws[name] / scale
        draws[name] = scale
    notes = sample.notes | {"design_effect": sandwich.design_effect, "settled": sandwich.settled}
    return Sample(draws, time.process_time() - began, sample.statistics, notes)


def _only_in_prior(layout: Layout) -> bool:
    return not (layout.scaled or layout.regression.family.scale.in_loss)


def _sample_smoothness(sandwich: Sandwich, run: Run) -> Sample:
    """The sums never change, so this is the Gibbs sweep of a normal regression."""
    q, (gram, moment) = sandwich.q, sandwich.information
    layout, chains = q.layout, []
    free = bool(layout.regression.scale_prior) and _only_in_prior(layout)
    if not free:
        layout = replace(layout, regression=replace(layout.regression, scale_prior=None))
    for rng in run.generators():
        start = State(
            q.mean.copy(),
            dispersed_smoothness(rng, layout.prior),
            np.full(1, 1 / q.scale_moments.precision),
        )
        start.coefficients[layout.prior.bounds[0] :] = 0
        moves: list[Move] = [Conjugate(0.0), *([Variance(0.0)] if free else [])]
        chain = Chain(layout, rng, start, moves)
        sums = q.sums._replace(gram=gram / q.factor, moment=moment / q.factor)
        chain.shared = chain.shared._replace(sums=sums)
        chains.append(chain)
    driver = Driver([Ensemble(chains)])
    driver.tune(run.tune)
    (sample,) = driver.sample(run.draws)
    held = {
        layout.regression.family.scale.name: np.full(sample.shape, 1 / q.scale_moments.precision)
    }
    return replace(sample, draws=sample.draws | ({} if free or not q.scale else held))
