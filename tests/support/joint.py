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
from cosreg.models.terms.base import PHI_SD
from cosreg.samplers import gibbs_steps
from cosreg.samplers.kernels.problem import State
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.moves.groups import Groups
from cosreg.samplers.mcmc.sweep import general_sweep, gibbs_moves, plain_sweep
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.screening import no_screen
from cosreg.samplers.target.surrogate import fit_surrogate

PRIORS = {"beta_mean": 0.3, "beta_cov": 1.0, "tau2": (3, 2), "gamma_rate": 1.5}


def small_model(formula, rows=8, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosreg.CosregWarning)
        data = wave(rows, seed=3).assign(trials=1 + np.arange(rows) % 4)
        return cosreg.Model(formula, data, **options)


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
        gamma = rng.exponential(1 / (term.gamma_rate or 1), len(term.gamma_names))
        variance = tau2 * np.exp(-gamma @ term.gamma_orders) * (scale if term.scaled else 1)
        if term.sparse:
            variance = variance / rng.chisquare(1, len(term.orders))
        state.coefficients[layout.span(index)] = rng.normal(0, np.sqrt(variance))
        state.smoothness[index, : 1 + len(gamma)] = np.log([tau2, *gamma])
        for back in range(1, 1 + len(term.phi_names)):
            state.smoothness[index, back] = phi = rng.normal(0, PHI_SD)
            state.coefficients[layout.span(index)] += (
                phi * state.coefficients[layout.span(index - back)]
            )
    return state


def sweep_of(model, moves, sweeps=3, trust=1.0):
    """Sweeps of just these moves. A `trust` other than 1 misweights the rows, to plant a bias."""
    layout, rng = lay_out(specification_of(model).regression), np.random.default_rng(1)
    chain = Chain(layout, rng, draw_from_prior(rng, layout), moves)
    # Fitted to other data, so that a move which trusted its surrogate would be found out.
    draws = State(
        *map(np.array, zip(*(draw_from_prior(rng, layout) for _ in range(50)), strict=True))
    )
    chain.adopt(fit_surrogate(layout, draws)._replace(screen=no_screen(layout)))
    chain.shared.proposals[:, -2] = -0.5  # a proposal that does not depend on the start

    def move(rng, state, rows):
        chain.rng = rng
        chain.move_to(replace(layout, rows=rows._replace(weight=trust * rows.weight)), state)
        if layout.kernels.scale_loss_has_y:  # its move keeps a table of the responses
            chain.adopt(chain.surrogate)
        chain.advance(sweeps)
        return chain.state

    return move


def whole_sweep(model, *plans):
    layout = lay_out(specification_of(model).regression)
    return sweep_of(model, [move for plan in plans for move in plan(layout)])


def gibbs_sweep(model):
    return whole_sweep(model, plain_sweep)


def mixed_sweep(model):
    def groups(layout):
        return [Groups()] if layout.cells.size > layout.cells.dense else []

    return whole_sweep(model, general_sweep, groups, gibbs_moves)


def general_update(model):
    return whole_sweep(model, general_sweep)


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
        return adapter.at(point)[1]

    return move


def joint_scores(model, move, replicates, moved=None):
    """The change in the mean of each test function, in standard errors.

    The functions at `moved` must change; the coefficients come first, and the scale last.
    """
    regression, rng = specification_of(model).regression, np.random.default_rng(0)
    layout, family, inputs = lay_out(regression), regression.family, regression.covariates.inputs
    linear = regression.covariates.linear
    design = np.column_stack(
        [linear @ regression.beta_prior.root, *(t.basis(inputs) for t in layout.terms)]
    )
    offset = linear @ regression.beta_prior.shift
    offset = offset + regression.predictors[0].offset(regression.covariates)

    with_gamma = np.arange(1, 1 + len(layout.prior.order)) < layout.prior.free[:, None]

    def at(state):
        eta = offset + design @ state.coefficients
        return {"eta": eta, "scale": state.scale[0], "row_scale": regression.row_scale}

    def functions(state, y):
        c, scale = state.coefficients, state.scale[0]
        likelihood = family.log_density(y, at(state)).sum()
        size = np.sum((c - layout.prior.mean) ** 2) / scale
        pull = np.tanh(size / len(c))
        return np.r_[
            np.tanh(c),
            np.log(c**2),
            state.smoothness[:, 0],
            state.smoothness[:, 1:][with_gamma],
            np.log(size),
            pull,
            np.log(size) ** 2,
            likelihood if regression.mixture else np.arcsinh(likelihood),  # e^eta has wild tails
            np.log(scale),
        ]

    changes = []
    for _ in range(replicates):
        state = draw_from_prior(rng, layout)
        y = family.simulate(rng, at(state), offset.shape)
        before = functions(state, y)
        rows = layout.rows._replace(y=y[layout.origin])
        changes.append(functions(move(rng, state, rows), y) - before)
    changes = np.array(changes)
    moving = changes.std(axis=0) > 0
    assert moving[slice(layout.cells.size) if moved is None else moved].all(), (
        "a sampler that stands still would pass"
    )
    return changes.mean(axis=0)[moving] / changes.std(axis=0)[moving] * np.sqrt(replicates)
