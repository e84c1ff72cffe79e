"""Series and maps: the move of the scale by the joint-distribution test, and the whole by NUTS."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
import pytest
from cases import assert_same_distribution, fit, quantities, quick_only
from correlated import areas, grid, series
from joint import draw_from_prior, joint_scores, sweep_of

import cosreg
from cosreg.samplers.mcmc.moves.latents import Latents
from cosreg.samplers.mcmc.moves.proposals import _transfer
from cosreg.samplers.mcmc.moves.scales.with_levels import ScaleWithLevels
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
MOVES = {
    "given latents": ("student", True),
    "student": ("student", False),
    "gamma": ("gamma", False),
}


def panel_model(family, **priors):
    """With priors that are proper enough to draw from."""
    data, priors = series(10).assign(g=np.arange(10) // 4), cosreg.Priors(beta_cov=0.1, **priors)
    formula = "y ~ s(x, basis=2) + (1 | g) + ar(t, by=g)"
    specification = specification_of(cosreg.Model(formula, data, family=family, priors=priors))
    proper = specification.assembled.with_terms(lambda term: replace(term, tau2=(4.0, 1.0)))
    return SimpleNamespace(__specification__=lambda: replace(specification, assembled=proper))


def test_passing_variance_from_a_group_to_its_series_keeps_the_prior_and_needs_its_ratio():
    layout = lay_out(specification_of(panel_model("gaussian", sigma=(4, 2))).regression)

    def scores(trust):
        rng, changes = np.random.default_rng(0), []
        for _ in range(2000):
            start = (state := draw_from_prior(rng, layout)).hyper.copy()
            for _ in range(10):
                before = state.hyper.copy()
                if np.log(rng.random()) > trust * _transfer(rng, layout.prior, 2, state):
                    state.hyper[:] = before
            changes.append((state.hyper - start)[[1, 2, 2], [0, 0, 1]])
        return np.abs(np.mean(changes, axis=0) / np.std(changes, axis=0)) * np.sqrt(2000)

    assert scores(1).max() < 4 < scores(0.7).max()


@pytest.mark.parametrize("name", quick_only(MOVES, "given latents"))
def test_the_scale_with_its_levels_preserves_the_joint_and_a_misweighted_one_does_not(name):
    family, given_latents = MOVES[name]
    model = panel_model(family, sigma=(4, 2) if family == "student" else (6, 40))
    layout = lay_out(specification_of(model).regression)
    moves = [Latents(layout.regression.mixture)] if given_latents else []
    moves.append(ScaleWithLevels(given_latents))
    right, wrong = (sweep_of(model, moves, 4, trust) for trust in (1, 0.3))
    assert np.abs(joint_scores(model, right, 3000, -1)).max() < 4
    assert np.abs(joint_scores(model, wrong, 1000, -1)).max() > 5


@pytest.mark.parametrize("term", ["ar(t, by=g)", "areal(area)"])
def test_the_transform_for_nuts_has_its_inverse_and_its_jacobian(term):
    data = areas(7).assign(t=np.arange(49) ** 1.1, g=np.arange(49) // 30)
    neighbours = grid(7) if "areal" in term else None
    model = cosreg.Model(f"count ~ {term}", data, family="poisson", neighbours=neighbours)
    graph, (own,) = model.to_pymc(), specification_of(model).regression.terms
    transform, size = graph.rvs_to_transforms[graph[own.coefficient_name]], own.size
    at = {phi.name: 0.7 for phi in own.prior.phis}
    weights = np.concatenate([links.weight.at(at) for links in own.prior.links])
    sd, values = np.random.default_rng(0).uniform(0.2, 1, size), pt.as_tensor(np.eye(size))
    given = pt.as_tensor(sd), pt.as_tensor(weights)
    matrix = transform.backward(values, *given).eval(mode="FAST_COMPILE")
    back = transform.forward(pt.as_tensor(matrix), *given).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(back, np.eye(size), atol=1e-9)
    jacobian = transform.log_jac_det(values[0], *given).eval(mode="FAST_COMPILE")
    assert jacobian == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + ar(t)", "gaussian"),
        ("count ~ areal(area) + s(x, lags=2, time=t, basis=2)", "poisson"),
    ],
)
def test_the_sampler_agrees_with_nuts(formula, family):
    data = series(49, noise=0.5).assign(**areas(7)[["area", "count"]]).drop(index=[0, 1])
    neighbours = grid(7) | {"island": []} if "areal" in formula else None
    model = cosreg.Model(formula, data, family=family, neighbours=neighbours)
    found, reference = fit(model, chains=2, draws=4000), fit(model, "nuts", chains=2, draws=2000)
    assert_same_distribution(quantities(found), quantities(reference))


@pytest.mark.slow
def test_the_scale_takes_no_step_that_only_rounding_favours():
    """With two terms that can each fit the rows, a tiny scale makes the factor cancel."""
    data = series(72).assign(t=np.arange(72) % 24, g=np.arange(72) // 24)
    model = cosreg.Model("y ~ ar(t, by=g) + ar(t)", data, family="gaussian")
    assert fit(model, chains=2, draws=20_000).idata.posterior["sigma2"].max() < 2 * data["y"].var()
