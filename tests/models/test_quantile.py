from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import graph_replace
from scipy import integrate, stats

from cosreg.models.families.quantile import Quantile


def latents(residual, sigma, level, count=20_000):
    latent, spare = np.empty((2, count))
    y, eta, weight = np.full(count, residual), np.zeros(count), np.ones(count)
    Quantile.draw_latents(np.random.default_rng(0), y, eta, weight, sigma, level, latent, spare)
    return latent


@pytest.mark.parametrize(
    ("residual", "sigma", "level"), [(1.3, 1.0, 0.5), (-0.02, 0.3, 0.9), (40.0, 2.0, 0.05)]
)
def test_latent_draw_matches_scipys_gig(residual, sigma, level):
    t2 = 2 / (level * (1 - level))
    a, b = abs(residual) / np.sqrt(t2 * sigma), np.sqrt(t2 / sigma) / 2
    theirs = stats.geninvgauss.rvs(0.5, a * b, scale=a / b, size=20_000, random_state=1)
    assert stats.ks_2samp(latents(residual, sigma, level), theirs).pvalue > 0.001


@pytest.mark.parametrize("residual", [0.0, 1e-300, 1e-12])
def test_latent_draw_tends_to_a_gamma_at_a_zero_residual(residual):
    u = latents(residual, 0.7, 0.3)
    assert u.min() > 0
    assert stats.kstest(u, stats.gamma(0.5, scale=4 * 0.7 * 0.3 * 0.7).cdf).pvalue > 0.001


@pytest.mark.parametrize("weight", [1.0, 0.3])
def test_the_graphs_mixture_integrates_to_the_asymmetric_laplace(weight):
    family, y, u = Quantile(0.8), pt.dvector(), pt.dvector()
    with pm.Model() as model:
        response, correction = family.conditional(
            "u",
            np.zeros(1),
            SimpleNamespace(eta=0.4, scale=np.float64(0.6)),
            np.array([weight]),
            None,
        )
    joint = response.log_density(y) + (0 if correction is None else correction)
    joint = graph_replace(joint, {model["u"]: pt.specify_shape(u, 1)}) + pm.logp(model["u"], u)
    density = pytensor.function([y, u], pt.exp(joint[0]), mode="FAST_COMPILE")
    for value in (-2.0, 0.5, 1.5):
        total = integrate.quad(lambda root, v=value: 2 * root * density([v], [root**2]), 0, 12)[0]
        exact = stats.laplace_asymmetric.logpdf(value, kappa=2, loc=0.4, scale=0.6 / 0.4)
        assert np.log(total) == pytest.approx(weight * exact, abs=1e-6)
        assert family.log_density(np.array(value), {"eta": 0.4, "scale": 0.6}) == pytest.approx(
            exact
        )
