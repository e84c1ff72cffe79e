"""The joint-distribution test (Geweke 2004), in a paired form.

Parameters from the prior are a posterior draw for data simulated from them, so a correct sampler
leaves the mean of every function of both unchanged. Replicates are independent, which makes the
standard errors exact.
"""

import warnings
from dataclasses import replace

import numpy as np
from cases import wave

import cosreg
from cosreg.samplers import gibbs_steps
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.kernels.sums import predict_cells
from cosreg.samplers.layout import lay_out
from cosreg.samplers.moves.latents import sum_loss
from cosreg.samplers.moves.pcn import leap

PRIORS = {"beta_mean": 0.3, "beta_cov": 1.0, "tau2": (3, 2), "gamma_rate": 1.5}


def small_model(formula, rows=8, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosreg.CosregWarning)
        return cosreg.Model(formula, wave(rows, seed=3), **options)


def draw_from_prior(rng, layout):
    regression, state = layout.regression, layout.new_state()
    if regression.scale_prior:
        state.scale[0] = regression.scale_prior[1] / rng.gamma(regression.scale_prior[0])
    prior, scale = regression.beta_prior, state.scale[0]
    state.coefficients[layout.span(-1)] = rng.normal(
        prior.mean, np.sqrt(scale) if prior.scaled else 1
    )
    for index, term in enumerate(layout.terms):
        tau2 = term.tau2[1] / rng.gamma(term.tau2[0])
        gamma = rng.exponential(1 / (term.gamma_rate or 1))
        variance = tau2 * np.exp(-term.orders * gamma) * (scale if term.scaled else 1)
        state.coefficients[layout.span(index)] = rng.normal(0, np.sqrt(variance))
        state.smoothness[index] = np.log([tau2, gamma])
    return state


def tuned_sweep(model):
    layout = lay_out(model._regression)
    # Fitted to other data, so that a leap which trusted its stand-in would be found out.
    pilot = Chain(layout, np.random.default_rng(1))
    pilot.tune(200)
    stand_in = pilot.stand_in._replace(
        tuned=np.array([0.6, 0.5]), leaps=min(pilot.stand_in.leaps, 2)
    )

    def move(rng, state, rows):
        chain = Chain(replace(layout, rows=rows), rng, state)
        chain.proposals[:, :2] = -0.5  # a proposal that does not depend on the start
        chain.stand_in = stand_in
        chain.draw(3)
        return chain.state

    return move


def leaps_alone(model, trust=1.0):
    """Without the Gibbs draws, which would wash out a leap's bias. A wrong `trust` plants one."""
    layout = lay_out(model._regression)
    pilot = Chain(layout, np.random.default_rng(1))
    pilot.tune(200)
    stand_in = pilot.stand_in._replace(tuned=np.array([0.6, 0.5]), leaps=12)
    pilot.proposals[:, :2] = -0.5

    def move(rng, state, rows):
        rows, sums = rows._replace(weight=trust * rows.weight), pilot.sums
        predict_cells(layout.cells, state.coefficients, sums.eta)
        loss = sum_loss(layout.likelihood, rows, state.scale[0], sums)
        problem = layout.cells, rows, layout.likelihood, layout.prior
        leap(rng, *problem, stand_in, pilot.proposals, sums, loss, False, state)
        return state

    return move


def textbook_sweep(model):
    graph = model.to_pymc(latent=True)
    steps = gibbs_steps(graph, textbook=True)
    adapter = steps[0].adapter
    latent = [step for step in steps if type(step).__name__ == "LatentStep"]
    steps = latent + steps * 2

    def move(rng, state, rows):
        adapter.layout().rows.y[:] = rows.y
        point = adapter.write({}, state)
        for step in steps:
            step.rng = rng
            point, _ = step.step(point)
        return adapter.read(point)

    return move


def joint_scores(model, move, replicates):
    """The change in the mean of each test function, in standard errors."""
    regression, rng = model._regression, np.random.default_rng(0)
    layout, family, inputs = lay_out(regression), regression.family, regression.covariates.inputs
    linear = regression.covariates.linear
    design = np.column_stack(
        [linear @ regression.beta_prior.root, *(t.basis(inputs) for t in layout.terms)]
    )
    offset = linear @ regression.beta_prior.shift

    with_gamma = np.array([term.gamma_rate is not None for term in layout.terms], dtype=bool)

    def functions(state, y):
        c, scale = state.coefficients, state.scale[0]
        likelihood = family.log_density(y, offset + design @ c, scale * regression.row_scale).sum()
        size = np.sum((c - layout.prior.mean) ** 2) / scale
        pull = np.tanh(size / len(c))
        return np.r_[
            np.tanh(c),
            np.log(c**2),
            state.smoothness[:, 0],
            state.smoothness[with_gamma, 1],
            np.log(scale),
            np.log(size),
            pull,
            np.log(size) ** 2,
            likelihood,
        ]

    changes = []
    for _ in range(replicates):
        state = draw_from_prior(rng, layout)
        y = family.simulate(
            rng,
            offset + design @ state.coefficients,
            state.scale * regression.row_scale,
            offset.shape,
        )
        before = functions(state, y)
        rows = layout.rows._replace(y=(y - offset)[layout.origin])
        changes.append(functions(move(rng, state, rows), y) - before)
    changes = np.array(changes)
    moving = changes.std(axis=0) > 0
    assert moving[: 2 * layout.cells.size].all(), "a sampler that stands still would pass"
    return changes.mean(axis=0)[moving] / changes.std(axis=0)[moving] * np.sqrt(replicates)
