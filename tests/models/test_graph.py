import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import counts, fit, wave
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model_graph import ModelGraph
from scipy import stats

import cosreg
from cosreg.models import additive_predictor


def test_the_graph_is_the_stated_model_in_the_datas_units():
    data, cov = wave(40).assign(x=lambda d: 50 + 10 * d["x"]), [[4, 0.1], [0.1, 0.5]]
    priors = cosreg.Priors(
        beta_mean=[1, -0.1], beta_cov=cov, tau2=(2, 3), gamma_rate=0.7, sigma=(3, 4)
    )
    model = cosreg.Model("y ~ s(x, basis=3)", data, quantile=0.2, scale="estimated", priors=priors)
    beta, theta, j = np.array([2.0, -0.03]), np.array([0.5, -0.2, 0.1]), np.arange(1, 4)
    u = (data["x"] - data["x"].min()) / np.ptp(data["x"])
    eta = beta[0] + beta[1] * data["x"] + np.sqrt(2) * np.cos(np.pi * np.outer(u, j)) @ theta
    expected = (
        stats.multivariate_normal.logpdf(beta, [1, -0.1], cov)
        + stats.norm.logpdf(theta, 0, np.sqrt(1.5 * np.exp(-0.4 * j))).sum()
        + stats.invgamma.logpdf(1.5, 2, scale=3)
        + stats.expon.logpdf(0.4, scale=1 / 0.7)
        + stats.invgamma.logpdf(0.8, 3, scale=4)
        + stats.laplace_asymmetric.logpdf(data["y"], 0.5, eta, 0.8 / 0.4).sum()
    )
    point = {"beta": beta, "theta_x": theta, "tau2_x": 1.5, "gamma_x": 0.4, "sigma": 0.8}
    logp = remove_value_transforms(model.to_pymc()).compile_logp(mode="FAST_COMPILE")
    assert logp(point) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.slow
def test_predictive_draws_have_the_fitted_quantile(latent):
    data = wave()
    model = cosreg.Model("y ~ s(x) + g", data, quantile=0.8)
    result, graph = model.fit(seed=1), model.to_pymc(latent)
    with warnings.catch_warnings(record=True) as heard:  # PyTensor would swallow an error
        warnings.simplefilter("always", cosreg.CosregWarning)
        graph.compile_logp(mode="FAST_COMPILE")(graph.initial_point())
    assert not heard
    with pytest.warns(cosreg.CosregWarning, match="not the data's spread"):
        prior = pm.sample_prior_predictive(50, model=graph, random_seed=1)
    assert prior.prior["beta"].dims == ("chain", "draw", "term")
    assert prior.prior_predictive["y"].shape == (1, 50, 200)
    thinned = result.idata.isel(draw=slice(50))
    with pytest.warns(cosreg.CosregWarning, match="not the data's spread"):
        new = pm.sample_posterior_predictive(thinned, model=graph, random_seed=1, progressbar=False)
    below = new.posterior_predictive["y"].to_numpy() < result.predict_draws().to_numpy()[:, :50]
    assert below.mean() == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / below.size))


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"family": "gaussian", "precisions": "x"}),
        ("y", {"family": "student"}),
        ("event", {"family": "probit"}),
        ("y", {"quantile": 0.3}),
    ],
)
def test_loo_uses_the_graphs_weighted_log_likelihood(response, options):
    model = cosreg.Model(
        f"{response} ~ s(x)", wave().assign(w=[1, 2] * 100), weights="w", **options
    )
    result = fit(model, draws=100, chains=2)
    theirs = pm.compute_log_likelihood(
        result.idata,
        model=model.to_pymc(),
        extend_inferencedata=False,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    result.loo()
    gap = result.idata.log_likelihood[response] - theirs[response]
    if "quantile" in options:  # calibrated, so each row carries a constant
        gap -= gap.mean(["chain", "draw"])
    np.testing.assert_allclose(gap, 0, atol=1e-7)


def test_the_transforms_invert_and_uncouple_a_line_from_its_cosines():
    data = wave(300).assign(x=lambda d: d["x"] ** 2)
    formula = "y ~ s(x, basis=6, bounds=(0, 1)) + s(z, periodic=True, basis=2, bounds=(0, 1))"
    graph = cosreg.Model(formula, data, family="gaussian").to_pymc()
    variables = [graph[name] for name in ("beta", "theta_x", "theta_z")]
    values = [graph.rvs_to_values[rv] for rv in variables]
    transforms = [(rv, graph.rvs_to_transforms[rv]) for rv in variables]
    again = [own.forward(rv, *rv.owner.inputs) for rv, own in transforms]
    outputs = graph.replace_rvs_by_values(
        [pt.concatenate(variables), pt.concatenate(again), graph["y"].owner.inputs[-2]]
    )
    outputs.append(graph.logp(variables))
    evaluate = pytensor.function(
        graph.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore"
    )

    def at(vector):
        given = dict(zip(values, np.split(vector, [2, 8]), strict=True))
        return evaluate(*(given.get(value, 0.0) for value in graph.value_vars))

    natural, returned, eta, log_density = map(np.array, zip(*map(at, np.eye(12)), strict=True))
    origin = at(np.zeros(12))
    np.testing.assert_allclose(returned, np.eye(12), atol=1e-8)
    plain = remove_value_transforms(graph)
    untransformed = plain.compile_logp([plain[rv.name] for rv in variables], mode="FAST_COMPILE")
    given = dict(zip(["beta", "theta_x", "theta_z"], np.split(natural[0], [2, 8]), strict=True))
    expected = untransformed({rv.name: given.get(rv.name, 1.0) for rv in plain.free_RVs})
    assert log_density[0] - expected == pytest.approx(np.linalg.slogdet(natural - origin[0])[1])
    # How each coordinate moves the fit. Untransformed, the line and the first cosine have 0.99.
    moves = (eta - origin[2])[:8]
    moves /= np.linalg.norm(moves, axis=1, keepdims=True)
    assert np.abs(moves[:2] @ moves[2:].T).max() < 0.05


def test_target_accept_is_for_nuts_only():
    model = cosreg.Model("y ~ x", wave(), family="gaussian")
    with pytest.raises(cosreg.InputError, match='no use with method="gibbs".*"nuts"'):
        model.fit(target_accept=0.9)
    with pytest.raises(cosreg.InputError, match="between 0 and 1"):
        model.fit("nuts", target_accept=95)


def test_target_accept_reaches_the_sampler(monkeypatch):
    def stop(*_, **options):
        raise LookupError(options["target_accept"])

    monkeypatch.setattr(pm, "sample", stop)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(LookupError, match="0.99"):
        cosreg.Model("y ~ x", wave(), family="gaussian").fit("nuts", target_accept=0.99)


@pytest.mark.parametrize("formula", ["s(x) + z + (1 | g)", "s(x, z)", "s(x, by=z)"])
def test_jittered_starts_keep_a_predictor_near_zero(formula):
    rng = np.random.default_rng(0)
    with pm.Model() as graph:
        eta = graph.replace_rvs_by_values([additive_predictor("eta", formula, wave(3000))])[0]
    evaluate = graph.compile_fn(eta, inputs=graph.value_vars, mode="FAST_COMPILE")
    centre = graph.initial_point()
    for _ in range(50):
        start = {name: value + rng.uniform(-1, 1, value.shape) for name, value in centre.items()}
        assert np.abs(evaluate(start)).max() < 1.5


def test_the_drawn_graph_has_only_the_priors_edges():
    for family, parents in ("gaussian", set()), ("probit", {"sigma2"}):
        graph = cosreg.Model("event ~ s(x) + (1 | g)", wave(), family=family).to_pymc()
        assert ModelGraph(graph).make_compute_graph()["beta"] == parents


@pytest.mark.slow
def test_the_mode_is_a_curve():
    data = wave()
    with pm.Model():
        eta = additive_predictor("eta", "s(x)", data)
        pm.Normal("y", eta, pm.HalfNormal("sd"), observed=data["y"])
        found = pm.find_MAP(progressbar=False)
    mode = np.ravel((found if isinstance(found, dict) else found.posterior)["eta"])
    assert np.std(mode - np.sin(6 * data["x"])) < 0.15


@pytest.mark.parametrize(
    "options",
    [{"family": "poisson"}, {"family": "negative_binomial", "spread": "s(x)", "zero": "1"}],
)
def test_counts_from_the_prior_are_counts(options):
    graph = cosreg.Model("wide ~ s(x)", counts(30), **options).to_pymc()
    with np.errstate(all="ignore"):
        drawn = pm.draw(graph["wide"], 500, random_seed=1, mode="FAST_COMPILE")
    assert drawn.min() == 0
    assert 1e14 < drawn.max() < 1e18


@pytest.mark.parametrize("family", ["beta", "tweedie"])
def test_a_vague_prior_can_be_drawn_from(family):
    priors = cosreg.Priors(beta_mean=0, beta_cov=1000**2)
    graph = cosreg.Model("z ~ x", wave(), family=family, priors=priors).to_pymc()
    with np.errstate(all="ignore"):
        drawn = pm.draw(graph["z"], 50, random_seed=1, mode="FAST_COMPILE")
    assert (drawn >= 0).all()
