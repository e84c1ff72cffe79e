from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from cases import quick_only
from joint import (
    PRIORS,
    general_update,
    gibbs_sweep,
    joint_scores,
    mixed_sweep,
    small_model,
    sweep_of,
    textbook_sweep,
)

from cosreg import NormalGamma, Priors
from cosreg.samplers import LatentStep, ScaleStep, gibbs_steps
from cosreg.samplers.gaussian.quadratic import Neighbourhood
from cosreg.samplers.gaussian.surrogate import fit_surrogate
from cosreg.samplers.mcmc.moves.group_variance import GroupVariance
from cosreg.samplers.mcmc.moves.hamiltonian import Hamiltonian
from cosreg.samplers.mcmc.moves.latents import Latents
from cosreg.samplers.mcmc.moves.local_scales import LocalScales
from cosreg.samplers.mcmc.moves.scales.loss_scale import LossScale
from cosreg.samplers.mcmc.moves.scales.metropolis import MetropolisScale
from cosreg.samplers.mcmc.moves.smoothness import Smoothness
from cosreg.samplers.mcmc.sweep import general_sweep, gibbs_moves
from cosreg.samplers.mcmc.weighed import chain_on
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out

ESTIMATED = Priors(**PRIORS, sigma=(4, 2))
TWO = "s(x, basis=4) + s(z, basis=3, linear=False)"
CASES = {
    "quantile, fixed scale": (
        "y ~ s(x, basis=5)",
        {"quantile": 0.25, "scale": 0.4, "priors": Priors(**PRIORS)},
    ),
    "quantile": (f"y ~ {TWO}", {"quantile": 0.8, "scale": "estimated", "priors": ESTIMATED}),
    "gaussian": (f"y ~ {TWO}", {"family": "gaussian", "priors": ESTIMATED, "precisions": "z"}),
    "student": ("y ~ s(x, basis=4)", {"family": "student", "df": 3, "priors": ESTIMATED}),
    "student, conjugate": (
        "y ~ x",
        {"family": "student", "rows": 3, "priors": NormalGamma(0.2, 1, 6, 4)},
    ),
    "groups": (
        "y ~ s(x, basis=2, periodic=True) + (1 | g) + (1 | event)",
        {"family": "student", "rows": 12, "priors": ESTIMATED},
    ),
    "surface": (
        "y ~ s(x, basis=2) + s(z, basis=2) + s(x, z, basis=3)",
        {"scale": 0.4, "priors": Priors(**PRIORS)},
    ),
    "slopes": (
        "y ~ (x + z | g) + (x | g:event) + (0 + z | event)",
        {"family": "student", "rows": 12, "priors": Priors(beta_cov=1.0, sigma=(4, 2))},
    ),
    "probit": ("event ~ s(x, basis=4)", {"family": "probit", "priors": ESTIMATED}),
}


@pytest.mark.parametrize("case", quick_only(CASES, "quantile", "student", "probit"))
@pytest.mark.parametrize(
    ("sweep", "replicates"),
    [
        (gibbs_sweep, 2500),
        (general_update, 2500),
        pytest.param(mixed_sweep, 2000, marks=pytest.mark.slow),
        pytest.param(textbook_sweep, 500, marks=pytest.mark.slow),
    ],
)
def test_sweep_preserves_the_joint_distribution(case, sweep, replicates):
    formula, options = CASES[case]
    if sweep is textbook_sweep and case == "slopes":  # it has no step for a correlation
        formula = "y ~ (x || g/event)"
    model = small_model(formula, **options)
    assert np.abs(joint_scores(model, sweep(model), replicates)).max() < 4


# A smooth whose size has a heavy tail would give counts in the billions.
MILD = PRIORS | {"tau2": (6, 2)}
LINKED = {
    "poisson": (
        "event ~ s(x, basis=4) + offset(z)",
        {"family": "poisson", "priors": Priors(**MILD)},
    ),
    "negative binomial": (
        "event ~ s(x, basis=3) + (1 | g) + offset(z)",
        {"family": "negative_binomial", "priors": Priors(**MILD, sigma=(4, 6))},
    ),
    "binomial": (
        "event ~ s(x, basis=3) + (1 | g)",
        {"family": "logit", "trials": "trials", "priors": Priors(**PRIORS)},
    ),
}


@pytest.mark.parametrize("case", LINKED)
@pytest.mark.slow
def test_the_general_update_preserves_it_for_a_link_and_with_a_misweighted_loss_does_not(case):
    model = small_model(LINKED[case][0], **LINKED[case][1])
    layout = lay_out(specification_of(model).regression)
    right, wrong = (sweep_of(model, general_sweep(layout), 5, trust) for trust in (1, 0.3))
    assert np.abs(joint_scores(model, right, 2000)).max() < 4
    assert np.abs(joint_scores(model, wrong, 1200)).max() > 5


LAST_LEVEL = 9  # of the coefficients in the case with groups
ALONE = {
    "loss scale": ("quantile", lambda layout: [LossScale()], -1),
    "metropolis scale": ("student", lambda layout: [MetropolisScale(layout)], -1),
    "variance": ("student", lambda layout: gibbs_moves(layout)[:2], -1),
    "conjugate": ("student", lambda layout: gibbs_moves(layout)[::2], None),
    "smoothness": ("quantile", lambda layout: [Smoothness()], None),
    "smoothness with groups": ("groups", lambda layout: [Smoothness()], None),
    "hamiltonian": ("quantile", lambda layout: [Hamiltonian()], None),
    "hamiltonian with groups": ("groups", lambda layout: [Hamiltonian()], None),
    "hamiltonian, probit": ("probit", lambda layout: [Hamiltonian()], None),
    "group variance": ("groups", lambda layout: [GroupVariance()], LAST_LEVEL),
    "group variance, slopes": ("slopes", lambda layout: [GroupVariance()], -2),
    "hamiltonian, slopes": ("slopes", lambda layout: [Hamiltonian()], None),
}


@pytest.mark.parametrize("name", quick_only(ALONE, "smoothness", "hamiltonian"))
def test_each_move_alone_preserves_it_and_with_a_misweighted_loss_does_not(name):
    case, plan, moved = ALONE[name]
    model = small_model(CASES[case][0], **CASES[case][1])
    layout = lay_out(specification_of(model).regression)
    right, wrong = (sweep_of(model, plan(layout), 8, trust) for trust in (1, 0.3))
    assert np.abs(joint_scores(model, right, 3000, moved)).max() < 4
    assert np.abs(joint_scores(model, wrong, 3000, moved)).max() > 5


@pytest.mark.slow
def test_chains_on_a_surrogate_preserve_it_where_that_is_exact_and_if_misweighted_do_not():
    model = small_model(CASES["gaussian"][0], **CASES["gaussian"][1])
    layout = lay_out(specification_of(model).regression)
    centre, covariance = np.full(layout.cells.size, 0.2), np.full((len(layout.rows.y), 1, 1), 0.1)

    def move(trust, rng, state, rows):
        given = replace(layout, rows=rows._replace(weight=trust * rows.weight))
        near = Neighbourhood(centre, given.fitted(centre), covariance, 0.7)
        chain = chain_on(fit_surrogate(given, near), given, rng, state)
        chain.shared.proposals[:, -2] = -0.5
        return chain.advance(4).states.at(-1)

    assert np.abs(joint_scores(model, partial(move, 1), 700)).max() < 4
    assert np.abs(joint_scores(model, partial(move, 0.2), 300)).max() > 5


@pytest.mark.parametrize("family", ["gaussian", "quantile"])
@pytest.mark.slow
def test_local_scales_preserve_it_and_with_a_misweighted_loss_do_not(family, monkeypatch):
    monkeypatch.setattr("cosreg.models.terms.local._TAU2", (10, 0.2))  # so that many are on
    options = {"scale": 0.4} if family == "quantile" else {}
    formula, priors = "y ~ s(x, basis=2, adaptive=True)", Priors(**PRIORS) if options else ESTIMATED
    model = small_model(formula, family=family, priors=priors, **options)
    layout = lay_out(specification_of(model).regression)
    plan = general_sweep if options else gibbs_moves
    moves = [move for move in plan(layout) if isinstance(move, LocalScales | Latents)]
    right, wrong = (sweep_of(model, moves, 8, trust) for trust in (1, 0.1))
    assert np.abs(joint_scores(model, right, 3000)).max() < 4
    assert np.abs(joint_scores(model, wrong, 1500)).max() > 5


@pytest.mark.slow
def test_leaps_between_a_spike_and_a_slab_preserve_it():
    priors = Priors(**PRIORS | {"tau2": (0.29, 1e-6)}, sigma=(3, 2))
    model = small_model("y ~ s(x, basis=3)", family="gaussian", priors=priors)
    assert np.abs(joint_scores(model, gibbs_sweep(model), 3000)).max() < 4


def test_a_sampler_for_a_slightly_different_level_fails():
    formula, options = CASES["quantile"]
    wrong = small_model(formula, **{**options, "quantile": 0.75})
    assert (
        np.abs(joint_scores(small_model(formula, **options), general_update(wrong), 2000)).max() > 5
    )


def test_textbook_draws_the_collapsed_scale_just_before_the_latents():
    formula, options = CASES["quantile"]
    steps = gibbs_steps(small_model(formula, **options).to_pymc(latent=True), textbook=True)
    assert [type(step) for step in steps[:2]] == [ScaleStep, LatentStep]


@pytest.mark.parametrize("valid", [True, False])
@pytest.mark.slow
def test_drawing_beta_before_the_collapsed_precision_is_caught(valid):
    """omega, drawn with beta integrated out, must come before beta and not after it."""
    formula, options = CASES["student, conjugate"]
    model = small_model(formula, **options)
    regression, layout = (
        specification_of(model).regression,
        lay_out(specification_of(model).regression),
    )
    x = (regression.covariates.linear @ regression.beta_prior.root)[layout.origin]
    prior_mean = regression.beta_prior.mean

    def move(rng, state, rows):
        y = rows.y - rows.offset
        lam = rng.gamma(2.5, 2 / (4 + (y - x @ state.coefficients) ** 2 / state.scale))
        covariance = np.linalg.inv(np.eye(2) + x.T @ (lam[:, None] * x))
        mean = covariance @ (prior_mean + x.T @ (lam * y))
        squares = 4 + lam @ (y - x @ mean) ** 2 + np.sum((mean - prior_mean) ** 2)
        old, state.scale[0] = state.scale[0], squares / rng.chisquare(6 + 3)
        sd = np.sqrt(state.scale[0] if valid else old)
        state.coefficients[:] = mean + sd * np.linalg.cholesky(covariance) @ rng.normal(size=2)
        return state

    assert (np.abs(joint_scores(model, move, 8000)).max() < 4) == valid
