"""The estimators on densities written in NumPy."""

import numpy as np
import pytest
from scipy import signal, special, stats

from cosreg.diagnostics.evidence import bridge
from cosreg.diagnostics.evidence.estimate import estimate_from


def beta_binomial(points):
    """2 of 10 under a uniform prior, on the probit scale. Its integral is 1/11."""
    x = points[..., 0]
    return np.log(45) + 2 * special.log_ndtr(x) + 8 * special.log_ndtr(-x) + stats.norm.logpdf(x)


def posterior_draws(rng, correlation=0.0, count=2000):
    noise = rng.standard_normal(count + 200) * np.sqrt(1 - correlation**2)
    chain = signal.lfilter([1], [1, -correlation], noise)[200:]
    return special.ndtri(special.betaincinv(3, 9, special.ndtr(chain))).reshape(1, -1, 1)


def test_the_twelve_draw_example():
    posterior = [-0.77, -1.34, -1.55, -0.64, -0.84, -0.81, -1.04, -0.71, -1.17, -1.04, -0.74, -0.55]
    proposal = [-0.90, -0.55, -1.16, -0.53, -0.45, -0.60, -0.63, -0.48, -0.69, -1.20, -0.65, -0.79]
    first, second = (
        beta_binomial(np.c_[x]) - stats.norm.logpdf(x, -0.672, 0.298) for x in (posterior, proposal)
    )
    terms, settled = bridge.bridge_terms(first[None], second, 12)
    assert settled
    assert np.exp(terms.estimate()) == pytest.approx(0.0892074, abs=1e-7)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
@pytest.mark.parametrize("method", ["bridge", "warp3"])
@pytest.mark.slow
def test_the_reported_error_is_the_true_one(method, correlation):
    rng = np.random.default_rng(0)
    results = [
        estimate_from(beta_binomial, posterior_draws(rng, correlation, 4000), method, rng)
        for _ in range(200)
    ]
    true = np.sqrt(np.mean([(terms.estimate() + np.log(11)) ** 2 for terms, _ in results]))
    reported = np.sqrt(np.mean([terms.mcse() ** 2 for terms, _ in results]))
    assert reported == pytest.approx(true, rel=0.25)
    assert sum(problem is not None for _, problem in results) <= 2


@pytest.mark.parametrize("method", ["bridge", "warp3", "importance", "harmonic"])
def test_a_hard_edge_is_integrated(method):
    def half_normal(points):
        return np.where(points[..., 0] > 0, -np.sum(points**2, axis=-1) / 2, -np.inf)

    rng = np.random.default_rng(1)
    points = rng.standard_normal((2, 2000, 2))
    points[..., 0] = abs(points[..., 0])
    terms, problem = estimate_from(half_normal, points, method, rng)
    assert problem is None
    assert terms.estimate() == pytest.approx(np.log(np.pi), abs=4 * terms.mcse())


@pytest.mark.parametrize(("shift", "stretch"), [(0.15, 1), (0, 0.7)])
def test_draws_of_another_posterior_are_noticed(shift, stretch):
    rng = np.random.default_rng(2)
    draws = posterior_draws(rng, count=4000)
    _, problem = estimate_from(
        beta_binomial, draws.mean() + shift + stretch * (draws - draws.mean()), "bridge", rng
    )
    assert "do not follow" in problem
