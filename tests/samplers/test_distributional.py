"""spread=, skew=, censored= and shash."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_distribution, fit, quantities
from scipy import optimize, stats

import cosreg
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.loss import loss_gradient, new_room, no_screen, sum_loss


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    x, g = rng.random(rows), rng.integers(6, size=rows)
    y = 2 * x + np.exp(x - 1) * rng.normal(size=rows)
    side = np.select([y > 2, y < 0.2], ["right", "left"], "none")
    return pd.DataFrame(
        {"x": x, "g": g, "y": np.clip(y, 0.2, 2), "side": side, "w": rng.integers(1, 3, rows)}
    )


CASES = {
    "gaussian, censored": {"family": "gaussian"},
    "gaussian": {"family": "gaussian", "spread": "s(x, basis=3) + offset(0.1 * w)"},
    "student": {"family": "student", "df": 2.5, "spread": "x + (x | g)"},
    "shash": {"family": "shash", "spread": "x", "skew": "s(x, basis=2)"},
}


@pytest.mark.parametrize("case", CASES)
def test_the_loss_of_several_predictors_is_the_density_and_the_gradient_is_its_own(case):
    model = cosreg.Model(
        "y ~ s(x, basis=3) + (1 | g)", table(700), censored="side", weights="w", **CASES[case]
    )
    regression, rng = specification_of(model).regression, np.random.default_rng(0)
    layout = lay_out(regression)
    room = new_room(layout.cells, layout.rows)
    states, screen = layout.new_state(3), no_screen(layout.cells, layout.rows)
    states.coefficients[:] = 0.03 * rng.normal(size=states.coefficients.shape)
    states.scale[:, 0] = [0.7, 1, 1.4] if regression.scale_prior else 1

    def loss(c, scale):
        return sum_loss(layout.problem(), screen, c, scale, room)

    draws = layout.name(states)
    expected = regression.log_likelihood(draws)
    losses = list(map(loss, states.coefficients, states.scale[:, 0]))
    np.testing.assert_allclose(np.diff(losses), -np.diff(expected.sum(axis=0)), rtol=1e-8)

    c, gradient = states.coefficients[0], np.empty(layout.cells.size)
    loss_gradient(screen.near, layout.likelihood(), c, 0.7, room, gradient)
    numeric = [(loss(c + step, 0.7) - loss(c - step, 0.7)) / 2e-6 for step in 1e-6 * np.eye(len(c))]
    np.testing.assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-3)


def test_shash_integrates_to_its_own_distribution_function():
    family = specification_of(cosreg.Model("y ~ x", table(50), family="shash")).regression.family
    at, y = {"eta": 1.0, "spread": -0.5, "skew": 0.4, "scale": 0.7}, np.linspace(-30, 40, 70001)
    total = np.cumsum(np.exp(family.log_density(y, at))) * 1e-3
    np.testing.assert_allclose(total, family.noise(at).cdf(y + 5e-4), atol=1e-5)
    assert family.noise(at).cdf(family.estimate(at)) == pytest.approx(0.5)


@pytest.mark.parametrize("method", ["gibbs", "vb"])
def test_a_censored_fit_matches_maximum_likelihood_and_is_saved(method, tmp_path):
    data = table(2000)
    x, y, side = data["x"], data["y"], data["side"]

    def loss(p):
        noise = stats.norm(p[0] + p[1] * x, np.exp(p[2] + p[3] * x))
        return -np.select(
            [side == "left", side == "right"], [noise.logcdf(y), noise.logsf(y)], noise.logpdf(y)
        ).sum()

    found = fit(
        cosreg.Model("y ~ x", data, family="gaussian", spread="x", censored="side"),
        method,
        chains=2,
    )
    found.save(tmp_path / "fit.nc")
    loaded = cosreg.load(tmp_path / "fit.nc")
    summary = loaded.summary()
    assert list(summary.index) == ["Intercept", "x", "spread: Intercept", "spread: x"]
    assert (
        np.abs(summary["mean"] - optimize.minimize(loss, [0, 2, -1, 1]).x) < 0.25 * summary["sd"]
    ).all()
    pd.testing.assert_frame_equal(loaded.predict(quantile=0.9), found.predict(quantile=0.9))


@pytest.mark.slow
def test_shash_agrees_with_nuts():
    data = table(150).assign(y=lambda d: d["x"] + np.random.default_rng(1).gamma(4, size=150))
    model = cosreg.Model("y ~ x", data, family="shash", spread="x")
    assert_same_distribution(
        *(quantities(fit(model, m, chains=2, draws=800)) for m in ("gibbs", "nuts"))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": "side", "scale": "estimated"}, "mean pinball loss, which censoring"),
        ({"family": "gaussian", "skew": "x"}, "family='shash'"),
        ({"family": "gaussian", "spread": "y"}, "cannot depend on the response"),
        ({"family": "gaussian", "censored": "g"}, "row 0 has"),
        ({"family": "gaussian", "censored": ["left"] * 50}, "Every row is censored"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model("y ~ x", table(50), **options)
