"""Shapes on the compiled sampler. benchmarks/shapes.py compares it with NUTS."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_distribution, fit, quantities, quick, wave
from scipy import special, stats

import cosreg
from cosreg.models.terms.shaped import SHAPES
from cosreg.samplers.runtime.monitored import monitored
from cosreg.samplers.shapes.curves import fill_gradient, fill_values
from cosreg.samplers.shapes.layout import lay_out_shapes
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.problem import State

DATA = wave(40)
pytestmark = pytest.mark.filterwarnings("ignore:The residuals run")


@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernels_have_the_terms_curve_and_its_gradient(shape):
    formula = f"y ~ s(exp(5 * x), shape='{shape}', basis=4) + s(z, shape='peak', basis=2) + g"
    regression = specification_of(cosreg.Model(formula, DATA, scale=1)).regression
    layout, rng = lay_out_shapes(regression), np.random.default_rng(0)
    p, slopes = rng.normal(size=len(layout.curves.stored)), rng.normal(size=layout.cells.size)
    c, gradient = np.zeros_like(slopes), np.zeros_like(p)
    fill_values(layout.curves, p, c)
    fill_gradient(layout.curves, p, slopes, gradient)
    steps = 1e-6 * np.eye(len(p))
    up, down = (e + at @ slopes for at, e, _ in map(layout.expand, (p + steps, p - steps)))
    np.testing.assert_allclose(gradient, (up - down) / 2e-6, rtol=1e-5, atol=1e-4)

    c[layout.curves.stored] = p
    state = State(c[None], *layout.new_state(1)[1:])
    curves = [
        own.regression.linear_predictor(regression.covariates, own.name(state))
        for own in (layout, layout.linear)
    ]
    np.testing.assert_allclose(*curves, atol=1e-9)


def series_prior(term, rng, count):
    tau2 = term.tau2[1] / rng.gamma(term.tau2[0], size=count)
    gamma = rng.exponential(1 / (term.gamma_rate or 1), count)
    sd = np.sqrt(tau2[:, None] * np.exp(-np.outer(gamma, term.orders)))
    theta = sd * (rng.standard_cauchy if term.prior.local else rng.standard_normal)(sd.shape)
    return {term.coefficient_name: theta, term.tau2_name: tau2, f"gamma_{term.name}": gamma}


def weighted_prior(regression, rng, count):
    """Draws of the prior as the docs state it, with their likelihoods as weights."""
    draws = {k: v for own in regression.terms for k, v in series_prior(own, rng, count).items()}
    term, theta = regression.terms[0], draws["theta_x"]
    spread, edge, slope = term.scalar_priors
    deepest = edge * special.logsumexp(-theta @ term.at_nodes.T / edge, 1, b=1 / len(term.at_nodes))
    draws |= {
        "beta": rng.normal(0.3, 0.3**0.5, (count, len(regression.labels))),
        "theta0_x": abs(stats.skewnorm.rvs(spread / edge, deepest, spread, random_state=rng)),
        "slope_x": abs(rng.normal(0, slope, count)),
        "omega_x": rng.uniform(*term.bounds, count),
        "lean_x": rng.normal(0, 2, count),
        "log_psi_before_x": rng.uniform(np.log(10), np.log(200), count),
        "log_psi_after_x": rng.uniform(np.log(10), np.log(200), count),
    }
    with np.errstate(over="ignore"):
        log_weights = np.nan_to_num(regression.log_likelihood(draws).sum(axis=0), nan=-np.inf)
    return draws, special.softmax(log_weights)


@pytest.mark.filterwarnings("ignore:With only 12 rows")
@pytest.mark.parametrize(
    ("response", "shape", "beside", "options"),
    [
        ("y", "valley", "", {"scale": 1, "quantile": 0.7}),
        ("event", "decreasing-convex", "", {"family": "logit"}),
        ("event", "increasing-s", "", {"family": "poisson"}),
        pytest.param(
            *("y", "increasing", " + s(z, basis=2, adaptive=True)", {"scale": 1}),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_posterior_is_the_prior_weighted_by_the_likelihood(
    response, shape, beside, options, monkeypatch
):
    monkeypatch.setattr("cosreg.models.terms.local._TAU2", (10, 0.005))  # so that some are on
    priors = cosreg.Priors(beta_mean=0.3, beta_cov=0.3, tau2=(5, 4))
    formula = f"{response} ~ s(x, shape='{shape}', basis=3){beside}"
    model = cosreg.Model(formula, DATA.head(12), priors=priors, **options)
    regression, rng = specification_of(model).regression, np.random.default_rng(0)
    draws, weights = weighted_prior(regression, rng, 400_000 if beside else 150_000)
    assert 1 / (weights @ weights) > 4000
    chosen, found = rng.choice(len(weights), (2, 1000), p=weights), fit(model, chains=2, draws=2000)
    exact = {name: draws[name][chosen] for name in regression.variables}
    assert_same_distribution(quantities(found), monitored(regression, exact))


@pytest.mark.parametrize(
    ("response", "family"), [("event", "probit"), ("count", "negative_binomial"), ("y", "student")]
)
@pytest.mark.slow
def test_other_families_find_the_trough_beside_other_terms(response, family):
    data = wave(600).assign(x=lambda d: 100 * d["x"]).query("x > 40")
    data["count"] = np.random.default_rng(0).poisson(np.exp(3 + data["y"]))
    result = quick(f"{response} ~ s(z) + s(x, shape='valley') + (1 | g)", data, family=family)
    omega = result.summary().loc["omega_x"]
    assert result.method == "gibbs"
    assert abs(omega["mean"] - 25 * np.pi) < 3.5 * omega["sd"] < 35


def test_a_lopsided_peak_is_found_where_it_is():
    x = np.linspace(0, 1, 200)
    y = -np.where(x < 0.7, 4, 24) * (x - 0.7) ** 2 + np.random.default_rng(0).normal(0, 0.1, 200)
    table = quick("y ~ s(x, shape='peak')", {"x": x, "y": y}, family="gaussian").summary()
    assert abs(table.loc["omega_x", "mean"] - 0.7) < 2 * table.loc["omega_x", "sd"] < 0.04


def test_a_turning_point_is_marked_and_saved(tmp_path):
    data = wave(150).query("x < 0.7").assign(x=lambda d: np.exp(d["x"]))
    model = cosreg.Model(
        "y ~ s(log(x), shape='peak') + s(z, shape='increasing-s')", data, scale=0.1
    )
    options = {"chains": 2, "draws": 50, "tune": 100}
    result = fit(model, **options)
    omega = result.summary().loc["omega_log(x)"]
    *_, bar, mark = result.plot().axes[0].lines
    drawn = np.log([*bar.get_xdata(), *mark.get_xdata()])
    assert drawn == pytest.approx(omega[["lower", "upper", "mean"]].to_numpy(float), abs=1e-4)
    result.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cosreg.load(tmp_path / "fit.nc").predict(), result.predict())


def test_an_executor_changes_no_draw():
    given = "y ~ s(x, shape='decreasing-s', basis=3)", DATA, [0.3, 0.6]
    options = {"scale": 0.3, "chains": 2, "draws": 20, "tune": 80, "seed": 1, "progressbar": False}
    with ThreadPoolExecutor(1) as pool, pytest.warns(cosreg.ConvergenceWarning):
        one, other = (cosreg.fit_quantiles(*given, executor=e, **options) for e in (None, pool))
    pd.testing.assert_frame_equal(one.summary(), other.summary())
