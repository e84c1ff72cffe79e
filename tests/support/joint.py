"""The joint-distribution test (Geweke 2004), in a paired form.

Parameters from the prior are a posterior draw for data simulated from them, so a correct sampler
leaves the mean of every function of both unchanged. Replicates are independent, which makes the
standard errors exact.
"""

import warnings
from dataclasses import replace

import numpy as np
from cases import wave
from scipy.linalg import solve_triangular

import cosreg
from cosreg.models.priors.prior import Phi
from cosreg.samplers import gibbs_steps
from cosreg.samplers.gaussian.surrogate import fit_surrogate
from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.surrogates import fit_to_draws
from cosreg.samplers.mcmc.sweep import general_sweep, gibbs_moves, plain_sweep
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.problem import State

PRIORS = {"beta_mean": 0.3, "beta_cov": 1.0, "tau2": (3, 2), "gamma_rate": 1.5}


def small_model(formula, rows=8, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosreg.CosregWarning)
        data = wave(rows, seed=3).assign(trials=1 + np.arange(rows) % 4)
        return cosreg.Model(formula, data, **options)


def precision_root(layout, state):
    """R over the sds, where the prior's precision is R'R. It is read from the terms themselves."""
    scale, size = state.scale[0], layout.cells.size
    root, variances = np.eye(size), np.full(size, scale if layout.prior.beta_scaled else 1.0)
    starts = {t.coefficient_name: layout.span(k).start for k, t in enumerate(layout.terms)}
    for index, term in enumerate(layout.terms):
        prior, start = term.prior, layout.span(index).start
        pairs = zip(prior.hyperparameters, state.hyper[index], strict=False)
        at = {h.name: h.bounded(x) if isinstance(h, Phi) else np.exp(x) for h, x in pairs}
        decay = np.exp(-sum(at[gamma.name] * gamma.orders for gamma in prior.gammas))
        size = at[prior.tau2.name] * scale**prior.scaled
        variances[layout.span(index)] = size * decay * prior.variance.at(at)
        for children, parents, weight, variable in prior.links:
            root[start + children, starts.get(variable, start) + parents] -= weight.at(at)
    return root / np.sqrt(variances)[:, None]


def draw_from_prior(rng, layout):
    regression, state = layout.regression, layout.new_state()
    if regression.scale_prior:
        state.scale[0] = regression.scale_prior[1] / rng.gamma(regression.scale_prior[0])
    for own, term in zip(state.hyper, layout.terms, strict=True):
        prior = term.prior
        drawn = [np.log(prior.tau2.rate / rng.gamma(prior.tau2.shape))]
        drawn += [np.log(rng.exponential(1 / gamma.rate)) for gamma in prior.gammas]
        drawn += [rng.normal(phi.mean, phi.sd) for phi in prior.phis]
        own[: len(drawn)] = drawn
    white = rng.standard_normal(layout.cells.size)
    white[layout.local] /= np.sqrt(rng.chisquare(1, len(layout.local)))
    drawn = solve_triangular(precision_root(layout, state), white, lower=True, check_finite=False)
    state.coefficients[:] = layout.prior.mean + drawn
    return state


def sweep_of(model, moves, sweeps=3, trust=1.0):
    """Sweeps of just these moves. A `trust` other than 1 misweights the rows, to plant a bias."""
    layout, rng = lay_out(specification_of(model).regression), np.random.default_rng(1)
    chain = Chain(layout, rng, draw_from_prior(rng, layout), moves)
    # Fitted to other data, so that a move which trusted its surrogate would be found out.
    draws = State(
        *map(np.array, zip(*(draw_from_prior(rng, layout) for _ in range(50)), strict=True))
    )
    chain.adopt(fit_surrogate(layout, *fit_to_draws(layout, draws)))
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
    return whole_sweep(model, general_sweep, gibbs_moves)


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
            state.hyper[:, 0],
            state.hyper[:, 1:][with_gamma],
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
