"""The parts for a model of one's own, and new rows for any graph."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import quick, wave
from pytensor.graph.replace import clone_replace
from scipy import stats

import cosreg
from cosreg import CosregWarning, InputError
from cosreg.models import additive_predictor, asymmetric_laplace, cosine_smooth, set_data
from cosreg.samplers.pymc.compatibility import dataset

DATA = wave(60).assign(site=list("pqrs") * 15, w=[1, 2] * 30)
NEW = DATA.iloc[[7, 3, 3, 20, 41]].set_axis(list("vwxyz"))
QUICKLY = {"mode": "FAST_COMPILE"}


def at(graph, variable, values):
    """A variable's value, given those of the free variables by name."""
    given = {graph[name]: np.asarray(value) for name, value in values.items()}
    given = {rv: rv.type.filter_variable(value) for rv, value in given.items()}
    return clone_replace(variable, given).eval(**QUICKLY)


def prior_draw(graph):
    values = pm.draw(graph.free_RVs, random_seed=1, **QUICKLY)
    return {rv.name: value for rv, value in zip(graph.free_RVs, values, strict=True)}


def test_a_smooth_of_a_container_keeps_its_bounds():
    with pm.Model("outer") as graph, pm.Model("inner"):
        f = cosine_smooth("f", pm.Data("x", [2, 3, 6]), basis=2, dims="obs")
        assert graph.named_vars_to_dims[f.name] == ("obs",)
        pm.set_data({"x": [2, 4, 6, 9]})
    found = at(graph, f, {"outer::inner::theta_f": [1.0, 10.0]})
    np.testing.assert_allclose(found, np.sqrt(2) * np.array([11, -10, 9, 9]))


def test_a_random_x_needs_bounds():
    with pm.Model() as graph:
        x = pm.Normal("x", shape=2)
        with pytest.raises(InputError, match="random.*bounds"):
            cosine_smooth("f", x)
        f = cosine_smooth("f", x, basis=1, bounds=(-1, 1))
    found = at(graph, f, {"x": [-1.0, 0.0], "theta_f": [1.0]})
    np.testing.assert_allclose(found, [np.sqrt(2), 0], atol=1e-12)


@pytest.mark.parametrize("latent", [False, True])
def test_the_asymmetric_laplace_follows_its_containers(latent):
    with pm.Model("named"):
        mu, y = pm.Data("mu", np.zeros(3)), pm.Data("observed", np.ones(3))
        draw = asymmetric_laplace("y", mu, quantile=0.8, scale=1, observed=y, latent=latent)
        pm.set_data({"mu": np.full(4000, 5.0)} | ({"observed": np.ones(4000)} if latent else {}))
    below = pm.draw(draw, random_seed=1, **QUICKLY) < 5
    assert below.shape == (4000,)
    assert below.mean() == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 4000))


@pytest.mark.parametrize("name", ["eta", "mu"])
def test_a_predictor_labels_its_coefficients_by_column(name):
    with pm.Model() as graph:
        additive_predictor(name, "x", {"x": np.arange(9.0)})
    assert graph.coords[f"term_{name}"] == ("Intercept", "x")


def test_a_predictor_is_the_sum_of_its_terms_under_the_stated_priors():
    priors = cosreg.Priors(beta_mean=1, beta_cov=4, tau2=(2, 3))
    with pm.Model() as graph:
        mu = additive_predictor("mu", "~ s(x, basis=2) + (1 | site)", DATA, priors=priors)
    values = {"beta_mu": [1.0, 2.0], "theta_mu_x": [0.0, 3.0], "alpha_mu_site": np.arange(4.0)}
    u = (DATA["x"] - DATA["x"].min()) / np.ptp(DATA["x"])
    expected = 1 + 2 * DATA["x"] + 3 * np.sqrt(2) * np.cos(2 * np.pi * u) + np.arange(60) % 4
    np.testing.assert_allclose(at(graph, mu, values), expected)
    density = at(graph, pm.logp(graph["beta_mu"], [0.5, 2], warn_rvs=False), {})
    assert density == pytest.approx(stats.norm.logpdf([0.5, 2], 1, 2).sum())


@pytest.mark.parametrize("copy", [False, True])
def test_set_data_moves_every_predictor_with_every_kind_of_term(copy):
    formula = "s(x, by=g) + s(z, shape='increasing-convex') + scale(w) + (1 | site)"
    with pm.Model("m") as original:
        additive_predictor("mu", formula, DATA, dims="obs")
        with pm.Model("noise"):
            additive_predictor("mu", "s(x, periodic=True, bounds=(0, 1)) + (1 | site)", DATA)
    graph = pm.do(original, {"m::gamma_mu_z": 1.0}) if copy else original
    values = prior_draw(graph)
    before = [at(graph, mu, values) for mu in graph.deterministics]
    set_data(NEW.drop(columns="y"), graph)
    for mu, fitted in zip(graph.deterministics, before, strict=True):
        np.testing.assert_allclose(at(graph, mu, values), fitted[[7, 3, 3, 20, 41]])
    assert graph.coords["obs"] == tuple("vwxyz")
    assert len(original["m::index_mu_site"].get_value()) == (60 if copy else 5)


def test_each_new_group_gets_one_effect_from_the_population():
    with pm.Model() as graph:
        mu = additive_predictor("mu", "0 + (1 | site)", DATA)
        fitted = list(graph.free_RVs)
        set_data({"site": ["other"]}, extrapolate="allow")
        with pytest.warns(CosregWarning, match="not seen"):
            set_data({"site": ["q", *(f"new {i // 2}" for i in range(1000))]})
    values = {"alpha_mu_site": np.arange(4.0), "tau2_mu_site": 9.0}
    assert graph.coords["level_mu_site_new"][:2] == ("new 0", "new 1")
    given = {
        graph[name]: graph[name].type.filter_variable(np.asarray(v)) for name, v in values.items()
    }
    effects = pm.draw(clone_replace(mu, given), random_seed=1, **QUICKLY)
    assert effects[0] == 1
    np.testing.assert_array_equal(effects[1::2], effects[2::2])
    assert effects[1::2].std() == pytest.approx(3, rel=4 / np.sqrt(1000))
    set_data(DATA, graph)
    assert graph.free_RVs == fitted
    np.testing.assert_array_equal(at(graph, mu, values), np.arange(60) % 4)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (NEW.drop(columns="z"), "no column 'z'"),
        (NEW.assign(z=np.nan), "'z'.*leave them out"),
        (NEW.assign(z=-1.0), r"log\(z\)"),
        (NEW.assign(g="other"), "other"),
        (NEW.assign(x=7.0), "outside the range"),
        (NEW[:0], "no rows"),
    ],
)
def test_a_table_that_cannot_be_read_changes_nothing(table, message):
    with pm.Model() as graph:
        additive_predictor("a", "s(x)", DATA, dims="obs")
        additive_predictor("b", "log(z) + g", DATA, dims="obs")
        with pytest.raises(InputError, match=message):
            set_data(table, extrapolate="raise")
    assert {len(data.get_value()) for data in graph.data_vars} == {len(graph.coords["obs"])} == {60}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x"}, "right-hand side"),
        ({"formula": "~"}, "right-hand side"),
        ({"data": DATA.assign(x=np.nan)}, "'x'"),
        ({"unit": 0}, "unit"),
        ({"priors": cosreg.Priors(sigma=(1, 1))}, "no sigma"),
        ({"dims": "short"}, "2 entries for 60 rows"),
    ],
)
def test_bad_input_to_a_predictor_is_refused(options, message):
    with pm.Model(coords={"short": [0, 1]}), pytest.raises(InputError, match=message):
        additive_predictor("mu", **{"formula": "s(x)", "data": DATA} | options)


def test_set_data_names_the_graphs_that_it_takes():
    with pytest.raises(InputError, match="latent=False"):
        set_data(NEW, cosreg.Model("y ~ x", DATA, scale=1).to_pymc(latent=True))
    with pytest.raises(InputError, match="pm.Model"):
        set_data(NEW)


def test_the_graph_of_a_model_predicts_as_its_fit_does():
    model = cosreg.Model("y ~ s(x) + g + (1 | site)", DATA, family="gaussian", precisions="w")
    fit, graph = model.fit(seed=1, chains=2, cores=1), model.to_pymc(deterministic=True)
    new = NEW.drop(columns="y").assign(w=[1, 1, 1, 1, 1e12])
    set_data(new, graph)
    drawn = pm.sample_posterior_predictive(
        fit.idata.isel(draw=slice(10)),
        model=graph,
        var_names=["eta", "y"],
        predictions=True,
        progressbar=False,
        compile_kwargs=QUICKLY,
    ).predictions
    assert list(drawn["row"]) == list("vwxyz")
    np.testing.assert_allclose(drawn["eta"], fit.predict_draws(new)[:, :10], atol=1e-9)
    noise = abs(drawn["y"] - drawn["eta"]).max(["chain", "draw"])
    assert list(noise > 1e-3) == [True] * 4 + [False]


def test_a_new_response_is_read_as_the_fitted_one_was():
    data = DATA.assign(answer=np.where(DATA["y"] > 0, "yes", "no"))
    graph = cosreg.Model("answer ~ x", data, family="probit").to_pymc()
    set_data(pd.DataFrame({"x": 0.5, "answer": ["yes", None, "yes"]}), graph)
    assert list(graph.rvs_to_values[graph["answer"]].eval(**QUICKLY)) == [1, -1, 1]


def test_a_smooths_prior_takes_numbers_and_variables():
    with pm.Model() as graph:
        cosine_smooth("f", DATA["x"], basis=3, tau2=pm.HalfNormal("t") ** 2, gamma=0.5, sigma2=3)
        cosine_smooth("h", DATA["x"], basis=3, tau2=2, gamma=pm.HalfNormal("g"))
    assert [rv.name for rv in graph.free_RVs] == ["t", "theta_f", "g", "theta_h"]
    for name, given, variance, gamma in ("f", {"t": 2.0}, 12, 0.5), ("h", {"g": 1.5}, 2, 1.5):
        density = at(graph, pm.logp(graph[f"theta_{name}"], np.ones(3), warn_rvs=False), given)
        sd = np.sqrt(variance * np.exp(-gamma * np.arange(1, 4)))
        np.testing.assert_allclose(density, stats.norm.logpdf(1, 0, sd))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"tau2": 0}, "tau2"),
        (lambda: {"gamma": -1}, "gamma"),
        (lambda: {"gamma": 1, "gamma_rate": 3}, "gamma_rate has no use"),
        (lambda: {"sigma2": pm.Normal("s")}, "sigma2 must be positive, but starts"),
        (lambda: {"tau2": pm.HalfNormal("t", shape=2)}, "scalar"),
    ],
)
def test_bad_priors_of_a_smooth_are_refused(options, message):
    with pm.Model(), pytest.raises(InputError, match=message):
        cosine_smooth("f", DATA["x"], **options())


@pytest.mark.parametrize("latent", [False, True])
def test_missing_responses_are_imputed_in_their_own_rows(latent):
    y, options = pd.Series([1, None, 3, None], dtype="Int64"), {"quantile": 0.8, "latent": latent}
    with pm.Model() as graph:
        with pytest.warns(pm.exceptions.ImputationWarning):
            joined = asymmetric_laplace("y", 100 * np.arange(4), scale=1, observed=y, **options)
        absent = asymmetric_laplace("new", 100 * np.arange(4), scale=1, **options)
        with pytest.raises(InputError, match="finite numbers, or NaN"):
            asymmetric_laplace("bad", 0, scale=1, observed=[np.inf], **options)
    assert absent in graph.free_RVs
    assert list(graph.rvs_to_values[graph["y_observed"]].eval(**QUICKLY)) == [1, 3]
    for drawn in pm.draw([joined, absent], 1000, random_seed=1, **QUICKLY):
        below = np.mean(drawn < 100 * np.arange(4), axis=0)
        np.testing.assert_allclose(below, 0.8, atol=4 * np.sqrt(0.16 / 1000))


def test_a_bare_smooth_can_be_inspected_whatever_its_prior():
    fit = quick("y ~ 0 + s(x, linear=False, basis=8)", DATA, family="gaussian")
    with pm.Model("m"):
        own = {name: pm.HalfNormal(name) for name in ("tau2", "gamma", "sigma2")}
        cosine_smooth("f", DATA["x"], basis=8, **own)
        names = {"theta_x": "m::theta_f", "tau2_x": "m::tau2", "gamma_x": "m::gamma"}
        drawn = dataset(fit.idata, "posterior").rename(names | {"sigma2": "m::sigma2"})
        seen = cosreg.inspect_predictor("f", SimpleNamespace(posterior=drawn))
    pd.testing.assert_frame_equal(seen.effect("f"), fit.effect("s(x)"))
    np.testing.assert_allclose(seen.terms()["edf"], fit.terms()["edf"], rtol=0.15)
    assert [axes.get_xlabel() for axes in seen.plot().axes] == ["x"]
