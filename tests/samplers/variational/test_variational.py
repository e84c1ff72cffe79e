import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import fit, wave
from hypothesis import given
from hypothesis import strategies as st
from joint import small_model
from scipy import integrate, stats

import cosreg
from cosreg.samplers.planning.plan import Plan
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.variational import ascent, method
from cosreg.samplers.variational.hyper import FoldedNormal, InverseGamma
from cosreg.samplers.variational.moves import collapsed_bound, derivatives

CASES = {
    "quantile": ("y ~ s(x, basis=4)", {"quantile": 0.25, "scale": "estimated"}),
    "fixed scale": ("y ~ s(x, basis=4) + g", {"quantile": 0.8, "scale": 0.3}),
    "gaussian": ("y ~ s(x, basis=4) + s(z, basis=3)", {"family": "gaussian", "precisions": "z"}),
    "student": ("y ~ s(x, basis=4) + (1 | g) + (1 | event)", {"family": "student"}),
    "probit": ("event ~ s(x, basis=4)", {"family": "probit"}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model = small_model(CASES[request.param][0], 25, **CASES[request.param][1])
    layout = lay_out(specification_of(model).regression)
    return model, method.find_optima(layout, Plan("vb"), 1e-11)[0][0]


def latent_term(q, rng, eta, scale):
    """log p(y, latent | eta, scale) - log q(latent), summed over rows, at draws of the latents."""
    family, y, e = q.family, q.layout.rows.y, q.scale_moments.precision
    mean = q.layout.rows.offset + q.eta[0]
    scale, square = scale[:, None] / q.layout.rows.weight, (y - mean) ** 2 + q.variance[0]
    if family.name == "gaussian":
        return stats.norm.logpdf(y, eta, np.sqrt(scale)).sum(axis=1)
    if family.name == "probit":
        factor = stats.truncnorm(np.where(y, -mean, -np.inf), np.where(y, np.inf, -mean), mean)
        latent = factor.rvs(eta.shape, random_state=rng)
        joint = stats.norm.logpdf(latent, eta)
    elif family.name == "student":
        factor = stats.gamma(2.5, scale=2 / (4 + e * square))
        latent = factor.rvs(eta.shape, random_state=rng)
        joint = stats.gamma.logpdf(latent, 2, scale=0.5) + stats.norm.logpdf(
            y, eta, np.sqrt(scale / latent)
        )
    else:
        p = family.quantile
        t2, e = 2 / (p * (1 - p)), e * q.layout.rows.weight
        shape = e * t2 / 4
        factor = stats.recipinvgauss(t2 / (2 * np.sqrt(square)) / shape, scale=1 / shape)
        latent = factor.rvs(eta.shape, random_state=rng)
        joint = stats.norm.logpdf(
            y, eta + (1 - 2 * p) * t2 / 2 * latent, np.sqrt(t2 * scale * latent)
        )
        joint += stats.expon.logpdf(latent, scale=scale)
    return (joint - factor.logpdf(latent)).sum(axis=1)


def log_ratio(prior, factor, values):
    densities = (
        stats.invgamma.logpdf(values, part.shape, scale=part.rate) for part in (prior, factor)
    )
    return np.subtract(*densities)


def test_the_bound_never_falls_and_equals_its_monte_carlo_estimate(case):
    q, bounds, rng, count = case[1].q, case[1].bounds, np.random.default_rng(0), 20_000
    assert np.diff(bounds).min() > -1e-9
    state, layout = ascent.draw(q, rng, (count,), corrected=False), q.layout
    c, scale = state.coefficients, state.scale[:, 0]
    eta = layout.regression.linear_predictor(layout.regression.covariates, layout.name(state)).T
    total = latent_term(q, rng, eta[:, layout.origin], scale)
    variance = np.where(q.scaled, scale[:, None], 1.0)
    for k, term in enumerate(q.terms):
        tau2 = np.exp(state.hyper[:, k, 0])
        variance[:, layout.span(k)] *= tau2[:, None]
        total += log_ratio(term.prior.tau2, term.tau2, tau2)
        for own, gamma in zip(term.psis, term.prior.gammas, strict=True):
            factor = stats.norm(own.mu, own.v**0.5)
            psi = factor.rvs(count, random_state=rng)
            variance[:, layout.span(k)] *= np.exp(-np.outer(abs(psi), own.orders))
            total += stats.laplace.logpdf(psi, scale=1 / gamma.rate) - factor.logpdf(psi)
    if q.scale:
        total += log_ratio(q.scale_prior, q.scale, scale)
    total += stats.norm.logpdf(c, layout.prior.mean, np.sqrt(variance)).sum(axis=1)
    covariance = np.cov(c.T)
    total += stats.multivariate_normal(cov=covariance).entropy()
    error = np.sqrt((total.var() + c.shape[1] / 2) / count)
    assert bounds[-1] == pytest.approx(total.mean(), abs=4 * error)


def test_the_gradient_vanishes_at_the_end(case):
    best, rng = case[1].q, np.random.default_rng(1)
    direction = best.gaussian.deviations(rng, ())

    def bound(part, step):
        q, term, grow = copy.copy(best), best.terms[0], np.exp(step)
        if part == "mean":
            q.mean = q.mean + step * direction
            q.eta = q.layout.fitted(q.mean)
        elif part == "covariance":
            q.sites = best.expectation.precision * grow, best.expectation.weighted
            q.update_coefficients(accelerate=False)
            q.mean = best.mean
            q.update_covariance()
        elif part == "scale":
            q.scale = q.scale and InverseGamma(q.scale.shape * grow**2, q.scale.rate * grow)
        else:
            moved = (
                replace(term, psis=tuple(replace(psi, v=psi.v * grow) for psi in term.psis))
                if part == "v"
                else term.shifted(step * np.array(part))
            )
            q.terms = [moved, *q.terms[1:]]
        q.expectation = q.expect(q.eta)
        return q.bound()

    for part in ("mean", "covariance", "scale", "v", (1, 0), (0, 1)):
        assert abs(bound(part, 1e-5) - bound(part, -1e-5)) / 2e-5 < 1e-3, part


@pytest.mark.slow
def test_the_bound_lies_below_the_evidence(case):
    assert 0 < fit(case[0]).log_evidence(seed=1).log_evidence - case[1].bounds[-1] < 15


def test_the_moves_derivatives_match_finite_differences(case):
    q = copy.copy(case[1].q)

    def at(shifts):
        terms = [
            t.shifted(shift)
            for t, shift in zip(q.terms, (shifts + 0.2).reshape(-1, 2), strict=True)
        ]
        gaussian = q.solve(terms, q.whole)
        return collapsed_bound(terms, gaussian), *derivatives(terms, gaussian)

    _, slope, hessian = at(np.zeros(2 * len(q.terms)))
    exact = 2 * sum(len(term.psis) for term in q.terms)  # groups have no mu
    for index, step in enumerate(1e-5 * np.eye(len(slope))[:exact]):
        assert (at(step)[0] - at(-step)[0]) / 2e-5 == pytest.approx(slope[index], abs=1e-4)
        np.testing.assert_allclose(
            (at(step)[1] - at(-step)[1])[:exact] / 2e-5, hessian[index, :exact], atol=1e-4
        )


@given(st.floats(-1, 1), st.floats(0.01, 0.5))
def test_folded_normal_moments_and_derivatives(mu, v):
    def at(mu, v):
        return FoldedNormal(mu, v, np.array([2.0]))

    psi, h = at(mu, v), 1e-6
    density = lambda x: np.exp(2 * abs(x) - (x - mu) ** 2 / (2 * v)) / np.sqrt(2 * np.pi * v)  # noqa: E731
    assert np.exp(psi.log_q[0]) == pytest.approx(integrate.quad(density, -9, 9, points=[0, mu])[0])
    assert psi.mean == pytest.approx(stats.foldnorm.mean(abs(mu) / v**0.5, scale=v**0.5))
    assert psi.by_mu == pytest.approx(
        (at(mu + h, v).log_q - at(mu - h, v).log_q) / (2 * h), abs=1e-5
    )
    assert psi.by_v == pytest.approx(
        (at(mu, v + h).log_q - at(mu, v - h).log_q) / (2 * h), abs=1e-5
    )


def test_message_passing_backtracks_where_a_full_step_would_break():
    psi, log_h = FoldedNormal(0.02, 1 / 400, np.arange(1.0, 21)), -0.7 - 0.8 * np.arange(1.0, 21)
    assert 103 * psi.density_at_zero > np.exp(log_h + psi.log_q) @ psi.by_v  # a negative variance
    assert psi.updated(log_h, 2).objective(log_h, 2) > psi.objective(log_h, 2)
    assert np.isfinite(FoldedNormal(5, 1, np.arange(1.0, 201)).log_q).all()


@pytest.mark.parametrize(
    ("response", "options"),
    [("y", {"quantile": 0.9}), ("y", {"family": "student"}), ("event", {"family": "probit"})],
)
def test_corrected_bands_match_gibbs_where_plain_ones_are_narrow(response, options):
    model = cosreg.Model(f"{response} ~ s(x)", wave(400), **options)
    exact, ours, plain = (
        model.fit(m, seed=1).predict_draws().stack(s=["chain", "draw"])
        for m in ("gibbs", "vb", "meanfield")
    )
    assert np.sqrt(np.mean(((ours.mean("s") - exact.mean("s")) / exact.std("s")) ** 2)) < 0.5
    assert 0.8 < np.mean(ours.std("s") / exact.std("s")) < 1.25
    assert plain.std("s").mean() < 0.95 * ours.std("s").mean()


def test_summary_shows_no_r_hat_and_no_spread_for_gamma():
    table = cosreg.Model("y ~ s(x)", wave()).fit("vb", seed=1).summary()
    assert "r_hat" not in table
    assert table.loc["gamma_x"].notna().tolist() == [True, False, False, False]


def test_few_rows_far_from_zero_give_gibbss_means_and_the_sweep_limit_warns(monkeypatch):
    x = np.arange(10.0)
    data = pd.DataFrame({"x": x, "y": 500 - 30 * x + np.random.default_rng(0).normal(size=10)})
    model = cosreg.Model("y ~ x", data, scale="estimated")
    ours, exact = model.fit("vb", seed=1).summary()[:2], fit(model).summary()[:2]
    assert (abs(ours["mean"] - exact["mean"]) < 0.3 * exact["sd"]).all()
    monkeypatch.setattr(ascent, "MOST_SWEEPS", 3)
    with pytest.warns(cosreg.ConvergenceWarning, match="limit of 3 sweeps"):
        model.fit("vb")


def test_starts_that_end_apart_warn(monkeypatch):
    data = wave(400)  # without a margin, a smoother and a rougher curve fit about as well
    model = cosreg.Model(f"y ~ s(x, bounds=({data['x'].min()}, {data['x'].max()}))", data)
    monkeypatch.setattr(method, "_DISAGREEING", 0.5)
    with pytest.warns(cosreg.ConvergenceWarning, match="starts disagree"):
        gamma = model.fit("vb", seed=1).idata.posterior["gamma_x"]
    assert 0.05 < (gamma < gamma.max() / 1.5).mean() < 0.95
