"""Scores are those of the response itself, whatever the formula does to it."""

import numpy as np
import pandas as pd
import pytest
from cases import fit, quick, wave
from scipy.special import log_ndtr

from cosreg import CosregWarning, InputError, Model, NormalGamma
from cosreg.diagnostics import compare_evidence, cross_validate
from cosreg.models.data.design import Design
from cosreg.models.formula.parsing import parse_formula
from cosreg.models.response import response_transform
from cosreg.models.terms import BUILDERS

DATA = wave(60).assign(y=lambda d: np.exp(d["y"]) / 10)
Y = DATA["y"].to_numpy()


def transform_of(response, data=DATA):
    return response_transform(
        Design(parse_formula(f"{response} ~ x", list(data), BUILDERS), data), data
    )


def pointwise(result):
    return np.asarray(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)


@pytest.mark.parametrize(
    ("response", "slope"),
    [
        ("np.log10(y)", 1 / (Y * np.log(10))),
        ("I(1 / y)", 1 / Y**2),
        ("log(y / (1 - y))", 1 / (Y * (1 - Y))),
        ("I((y**0.3 - 1) / 0.3)", Y**-0.7),
        ("scale(log(y))", 1 / (Y * np.log(Y).std(ddof=1))),
        ("sqrt(abs(-y))", 0.5 / np.sqrt(Y)),
    ],
)
def test_the_jacobian_and_the_inverse_of_a_transform(response, slope):
    transform = transform_of(response)
    np.testing.assert_allclose(transform.log_jacobian(), np.log(slope), atol=1e-9)
    values = np.append(Y, [Y.min() / 50, 0.99])
    np.testing.assert_allclose(transform.inverse(transform(values)), values)


@pytest.mark.parametrize("response", ["I(y % 5)", "I(y + (y > 0.1))", "poly(y, 1)", "sin(90 * y)"])
def test_a_response_that_is_not_smooth_monotone_arithmetic_has_no_transform(response):
    assert transform_of(response) is None


@pytest.mark.parametrize("family", ["gaussian", "quantile"])
def test_loo_and_the_bound_have_the_weighted_jacobian(family):
    data, weights = DATA.assign(logged=np.log(Y)), 1 + np.arange(60) % 2
    inside, before = (
        quick(f"{y} ~ x", data, "vb", family=family, weights=weights) for y in ("log(y)", "logged")
    )
    gap = pointwise(inside.loo()) - pointwise(before.loo())
    np.testing.assert_allclose(gap, -np.repeat(np.log(Y), weights), atol=1e-6)
    assert inside.elbo[-1] - before.elbo[-1] == pytest.approx(gap.sum())


def test_a_change_of_units_leaves_the_evidence_as_it_was():
    fits = {}
    for response, unit in [("y", 1), ("I(100 * y)", 100)]:
        prior = NormalGamma(np.zeros(2), np.eye(2), 2, unit**2)
        fits[response] = fit(
            Model(f"{response} ~ x", DATA, family="gaussian", priors=prior), "exact"
        )
    np.testing.assert_allclose(compare_evidence(fits)["log_bayes_factor"], 0, atol=1e-8)


def test_cross_validation_scores_the_quantile_of_the_column():
    def run(response, level):
        return cross_validate(
            Model(f"{response} ~ x", DATA, quantile=level), 2, method="vb", seed=1
        )

    plain, mirrored, logged = run("y", 0.8), run("I(-100 * y)", 0.2), run("log(y)", 0.8)
    assert mirrored.loss == pytest.approx(plain.loss, rel=0.02)
    residual = Y - logged.rows["estimate"]
    assert logged.loss == pytest.approx(np.mean(residual * (0.8 - (residual < 0))))
    assert np.mean(residual < 0) == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("response", ["I(y / z)", "I((y - 0.1)**2)", "maximum(y, 0.05)", "sqrt(n)"])
def test_a_score_without_a_jacobian_says_so(response):
    model = Model(f"{response} ~ x", DATA.assign(n=np.arange(60)), family="gaussian")
    with pytest.warns(CosregWarning, match="on the scale of"):
        fit(model, "vb", draws=100).loo()
    if response != "sqrt(n)":  # which has no slope at 0, but has an inverse
        with pytest.warns(CosregWarning, match="on the scale of"):
            cross_validate(model, 2, method="vb")


def test_a_row_with_a_constant_likelihood_scores_its_own_value():
    rng = np.random.default_rng(0)
    x = np.append(0, rng.lognormal(0, 2, 150))
    data = pd.DataFrame(
        {"x": x, "y": x + rng.standard_normal(151), "event": x > rng.normal(1, 1, 151)}
    )
    probit = quick("event ~ x", data, "vb", family="probit")
    scores = pointwise(probit.loo())
    assert np.isfinite(scores).all()
    assert scores[x.argmax()] == pytest.approx(0, abs=1e-8)
    through_zero = quick("event ~ 0 + x", data, "vb", family="probit")
    assert pointwise(through_zero.loo())[0] == pytest.approx(log_ndtr(0))
    assert np.isfinite(pointwise(quick("y ~ 0 + x", data, "vb").loo())).all()
    with pytest.raises(InputError, match="at least 50 draws"):
        fit(probit.model, "vb", draws=5).loo()
