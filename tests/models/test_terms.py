import numpy as np
import pytest
from cases import fit, quick, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import cosreg
from cosreg import InputError, Model
from cosreg.diagnostics.problems.convergence import convergence_of
from cosreg.models.terms.shaped import SHAPES
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.specification import specification_of

methods = pytest.mark.parametrize("method", ["gibbs", "vb"])


def assert_recovers(band, truth, error):
    assert np.mean((band["lower"] < truth) & (truth < band["upper"])) > 0.75
    assert np.sqrt(np.mean((band["estimate"] - truth) ** 2)) < error


@methods
@pytest.mark.parametrize("family", ["quantile", "gaussian", "student"])
def test_groups_are_recovered_and_a_new_one_gets_the_population(family, method):
    rng, data = np.random.default_rng(0), wave(1200)
    effects, data["team"] = rng.normal(0, 0.5, 80), rng.integers(80, size=1200)
    data["y"] += effects[data["team"]]
    result = quick("y ~ s(x) + (1 | team)", data, method, family=family)
    assert_recovers(result.effect("(1 | team)"), effects - effects.mean(), 0.13)
    assert result.summary().loc["tau2_team", "mean"] == pytest.approx(effects.var(), rel=0.25)
    known = result.predict({"x": [0.5] * 80, "team": range(80)})
    with pytest.warns(cosreg.CosregWarning, match="not seen"):
        new = result.predict({"x": [0.5], "team": [999]}).iloc[0]
    assert new["estimate"] == pytest.approx(known["estimate"].mean(), abs=0.02)
    assert new["upper"] - new["lower"] == pytest.approx(3.29 * effects.std(), rel=0.2)
    assert len(result.plot().axes) == 2


@methods
def test_a_periodic_smooth_is_recovered_and_repeats(method):
    data = wave(600).assign(
        y=lambda d: d["y"] - np.sin(6 * d["x"]) + np.exp(np.sin(2 * np.pi * d["x"]))
    )
    result = quick("y ~ s(x, periodic=True, bounds=(0, 1))", data, method)
    assert_recovers(result.predict(), np.exp(np.sin(2 * np.pi * data["x"])), 0.06)
    turns = result.predict({"x": [0.0, 1.0, 0.25, -2.75]}).to_numpy()
    np.testing.assert_allclose(turns[::2], turns[1::2])


@methods
def test_by_gives_a_curve_for_each_level_or_a_varying_coefficient(method):
    data = wave(900)
    noise, height = data["y"] - np.sin(6 * data["x"]), data["g"].map({"a": 1, "b": 0, "c": -2})
    truth = height * (1 + np.sin(6 * data["x"]))
    result = quick("y ~ s(x, by=g)", data.assign(y=truth + noise), method)
    assert_recovers(result.predict(), truth, 0.08)
    assert len(result.plot().axes[0].lines) == 3
    data["z"] *= 100
    varying = quick(
        "y ~ s(x, by=z)", data.assign(y=data["z"] * np.sin(6 * data["x"]) / 50 + noise), method
    )
    band = varying.effect("s(x):z")
    assert_recovers(band, np.sin(6 * band.index) / 50, 0.002)


def test_an_effect_is_centred_and_its_derivative_is_the_slope():
    data = wave(1000).assign(y=lambda d: d["y"] + 3 * d["z"] + 2 * d["x"])
    result, at = quick("y ~ s(x) + z", data, family="gaussian"), np.linspace(0.05, 0.95, 30)
    centre = np.mean(np.sin(6 * data["x"]) + 2 * data["x"])
    assert_recovers(result.effect("s(x)", at), np.sin(6 * at) + 2 * at - centre, 0.04)
    assert_recovers(result.effect("x", at, derivative=True), 6 * np.cos(6 * at) + 2, 0.6)
    with pytest.raises(InputError, match="Its terms are 's\\(x\\)'"):
        result.effect("s(z)")


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=5)
@given(size=st.integers(1, 12), seed=st.integers(0, 999))
def test_any_coefficients_give_the_shape_and_the_closed_form_is_the_integral(shape, size, seed):
    formula = f"y ~ s(x, shape='{shape}', basis={size}, bounds=(0, 1))"
    term = specification_of(Model(formula, wave(), scale=1)).regression.terms[0]
    rng = np.random.default_rng(seed)
    draws = {
        "theta_x": rng.normal(size=(1, size)),
        "theta0_x": rng.random(1),
        "slope_x": rng.random(1),
        "omega_x": rng.random(1),
        "lean_x": rng.normal(size=1),
        "log_psi_before_x": rng.uniform(2, 5, 1),
        "log_psi_after_x": rng.uniform(2, 5, 1),
    }
    x = np.linspace(-0.5, 1.5, 4001)
    curve = term.evaluate({term.input: x}, draws)[:, 0]
    for word, order, sign in [
        ("increasing", 1, 1),
        ("decreasing", 1, -1),
        ("convex", 2, 1),
        ("concave", 2, -1),
    ]:
        assert word not in shape or (sign * np.diff(curve, order)).min() > -1e-12
    if SHAPES[shape].turning:
        first = {"valley": -1, "peak": 1, "increasing-s": 1, "decreasing-s": -1}[shape]
        change, past = first * np.diff(curve, SHAPES[shape].integrals), x - draws["omega_x"]
        past = past[: len(change)]
        assert change[past < -1 / 47].min() > -1e-12
        assert change[past > 1 / 47].max() < 1e-12
        assert change.min() < -1e-12 or change.max() > 1e-12
    if shape in ("increasing", "convex"):
        u, inside = x[1000:3001], curve[1000:3001]
        cosines = np.sqrt(2) * np.cos(np.pi * np.outer(u, range(1, size + 1)))
        total = (draws["theta0_x"] + cosines @ draws["theta_x"][0]) ** 2
        for _ in range(SHAPES[shape].integrals):
            total = integrate.cumulative_simpson(total, x=u, initial=0)
        np.testing.assert_allclose(inside - inside[0], total, atol=1e-6)


def test_a_decreasing_smooth_falls_in_every_draw():
    model = Model("GAG ~ s(Age, shape='decreasing')", cosreg.datasets.load("gagurine"))
    with pytest.raises(InputError, match='nonlinear in its coefficients.*"gibbs"'):
        model.fit("vb")
    result = model.fit(seed=1, progressbar=False)
    assert result.method == "gibbs"
    assert result.predict_draws({"Age": np.linspace(0, 17.5, 200)}).diff("row").max() <= 0
    assert convergence_of(posterior_of(result)).filter(like="s(Age)", axis=0)["r_hat"].max() < 1.01
    assert result.effect("s(Age)", derivative=True)["upper"].max() < 0


def test_electricity_demand_converges_and_its_season_joins_up(shared):
    formula = "NetDemand ~ s(wM) + s(Posan, periodic=True, bounds=(0, 1)) + Dow + NetDemand.48"
    result = Model(formula, shared("ukload")).fit(seed=1)
    assert result.summary()["r_hat"].max() < 1.01
    np.testing.assert_allclose(*result.effect("s(Posan)", [0, 1]).to_numpy())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, shape='rising')", "shape='rising' is not known"),
        ("s(x, shape='convex', periodic=True)", "both"),
        ("x + s(x, shape='increasing')", "undo"),
        ("s(x, by='g')", "without quotes"),
    ],
)
def test_impossible_terms_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        Model(f"y ~ {terms}", wave())


@pytest.mark.filterwarnings("ignore:The residuals run")
@pytest.mark.slow
def test_a_shapes_evidence_is_that_of_its_stated_prior():
    """Against the likelihood's mean over the prior, which involves no posterior draws."""
    data = wave(30).assign(y=lambda d: d["y"] + 3 * d["x"])
    priors = cosreg.Priors(beta_mean=1.5, beta_cov=0.3, tau2=(5, 1))
    model = Model("y ~ s(x, shape='increasing', basis=2)", data, scale=1, priors=priors)
    rng, count = np.random.default_rng(0), 200_000
    variance = np.exp(-np.outer(rng.exponential(2, count), [1, 2])) / rng.gamma(5, size=(count, 1))
    theta, edge = rng.normal(0, variance**0.5), 0.1 * 0.2**0.5
    depths = -(2**0.5) * theta @ np.cos(np.pi * np.outer([1, 2], np.arange(0.1, 1, 0.2)))
    deepest = edge * np.log(np.exp(depths / edge).mean(axis=1))
    draws = {
        "beta": rng.normal(1.5, 0.3**0.5, (count, 1)),
        "theta0_x": abs(stats.skewnorm.rvs(2**0.5 / edge, deepest, 2**0.5, random_state=rng)),
        "theta_x": theta,
    }
    exact = np.log(
        np.exp(specification_of(model).regression.log_likelihood(draws).sum(axis=0)).mean()
    )
    evidence = fit(model, chains=2, draws=400).log_evidence(seed=1)
    assert evidence.log_evidence == pytest.approx(exact, abs=4 * np.hypot(evidence.mcse, 0.005))


def test_a_small_level_gets_a_small_basis_and_a_shared_line_is_announced():
    data = wave(224).assign(g=["few"] * 24 + ["many"] * 200)
    result = quick("y ~ x + s(x, by=g)", data, "vb")
    assert [term.size for term in posterior_of(result).regression.terms] == [9, 40]
    with pytest.warns(cosreg.CosregWarning, match="shared with other terms"):
        result.effect("s(x):g[few]")
