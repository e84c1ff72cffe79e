"""gibbs_steps on PyMC models that users write."""

import numpy as np
import pymc as pm
import pytest
from cases import assert_same_distribution, wave

import cosreg
from cosreg.models import asymmetric_laplace, cosine_smooth
from cosreg.samplers import gibbs_steps

DATA = wave(80)
Y = DATA["y"] + 2 * np.exp(-3 * DATA["z"])


def decay_model(latent=False):
    with pm.Model() as model:
        f = cosine_smooth("f", DATA["x"], basis=4)
        rate = pm.LogNormal("rate", 1, 0.5)
        sigma = pm.InverseGamma("sigma", 2, 0.2)
        mu = pm.Deterministic("mu", 2 * pm.math.exp(-rate * DATA["z"].to_numpy()) + f)
        asymmetric_laplace("y", mu, quantile=0.6, scale=sigma, observed=Y, latent=latent)
    return model


def sample(model, **options):
    names = ["rate", "sigma", "tau2_f", "gamma_f", "theta_f"]
    posterior = pm.sample(
        1200,
        tune=500,
        chains=2,
        cores=1,
        random_seed=1,
        model=model,
        var_names=names,
        quiet=True,
        progressbar=False,
        compute_convergence_checks=False,
        **options,
    ).posterior
    return {name: posterior[name].to_numpy().reshape(2, 1200, -1)[..., 0] for name in names}


def test_a_smooth_beside_a_nonlinear_term_agrees_with_nuts():
    reference = sample(decay_model(), nuts_sampler="pymc")
    for textbook in (False, True):
        model = decay_model(latent=textbook)
        steps = gibbs_steps(model, textbook)
        owned = {model.values_to_rvs[value].name for step in steps for value in step.vars}
        assert owned - {"y_u"} == {"theta_f", "tau2_f", "gamma_f", "sigma"}
        assert_same_distribution(sample(model, step=steps), reference)


@pytest.mark.parametrize(
    ("mean", "extra"),
    [
        (pm.math.exp, None),
        (lambda f: f + f, None),
        (lambda f: f * pm.Normal("a"), None),
        (lambda f: f + 0.1 * f**2, None),
        (lambda f: f[::-1], None),
        (lambda f: f + pm.modelcontext(None)["tau2_f"], None),
        (lambda f: f, lambda f: pm.Potential("penalty", -(f**2).sum())),
        (lambda f: f, lambda f: pm.Normal("second", f, observed=Y)),
        (lambda f: f, lambda f: pm.Normal("child", pm.modelcontext(None)["gamma_f"])),
    ],
)
def test_graphs_with_other_conditionals_are_refused(mean, extra):
    with pm.Model():
        f = cosine_smooth("f", DATA["x"])
        asymmetric_laplace("y", mean(f), quantile=0.5, scale=1, observed=Y)
        if extra:
            extra(f)
        with pytest.raises(cosreg.InputError, match="Gibbs updates"):
            gibbs_steps()


def test_a_scale_that_is_used_twice_is_left_to_nuts():
    with pm.Model() as model:
        sigma = pm.InverseGamma("sigma", 2, 1)
        mu = cosine_smooth("f", DATA["x"]) + pm.Normal("a", sigma=sigma)
        asymmetric_laplace("y", mu, quantile=0.5, scale=sigma, observed=Y)
        assert model.rvs_to_values[sigma] not in gibbs_steps()[0].vars


def test_an_extended_or_foreign_graph_is_refused():
    with cosreg.Model("y ~ s(x)", DATA, scale=1).to_pymc() as model:
        with pytest.raises(cosreg.InputError, match="latent=True"):
            gibbs_steps(textbook=True)
        pm.Potential("pull", -(model["beta"][0] ** 2))
        with pytest.raises(cosreg.InputError, match="'pull'"):
            gibbs_steps()
    with pm.Model(), pytest.raises(cosreg.InputError, match="cosine_smooth"):
        gibbs_steps()


def test_a_plain_normal_likelihood_gives_the_ridge_posterior():
    with pm.Model():
        f = cosine_smooth("f", DATA["x"], basis=1, tau2=(1e6, 1e6), gamma_rate=1e6)
        pm.Normal("y", 0.5 + f, 2.0, observed=DATA["y"])
        idata = pm.sample(
            1000,
            tune=50,
            chains=1,
            step=gibbs_steps(),
            random_seed=1,
            quiet=True,
            progressbar=False,
        )
    x = np.sqrt(2) * np.cos(np.pi * (DATA["x"] - DATA["x"].min()) / np.ptp(DATA["x"]))
    variance = 1 / (1 + x @ x / 4)
    exact = np.random.default_rng(0).normal(
        variance * x @ (DATA["y"] - 0.5) / 4, variance**0.5, (1, 4000)
    )
    assert_same_distribution(
        {"theta": idata.posterior["theta_f"].to_numpy()[..., 0]}, {"theta": exact}
    )
