"""Which variables the steps take in hand-written models, and whether they follow the graph."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from arviz_stats.base import array_stats
from cases import quick_only, wave

import cosreg
from cosreg.models import asymmetric_laplace, cosine_smooth
from cosreg.samplers import gibbs_steps
from cosreg.samplers.pymc.steps.density import Density
from cosreg.samplers.pymc.steps.point import Adapter

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains missing")

X, Z, Y = wave(40)[["x", "z", "y"]].to_numpy().T
W, COVARIANCE = np.column_stack([np.ones(40), Z]), np.array([[0.1, -0.08], [-0.08, 0.1]])
GROUP = np.arange(40) % 8
GAPPY = np.where(np.arange(40) % 5, Y, np.nan)


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def line(**spread):
    return W @ pm.MvNormal("beta", [0.5, -1], **spread or {"cov": COVARIANCE})


def curve(**options):
    return cosine_smooth("f", X, basis=2, **options)


def scale(name="s"):
    return pm.InverseGamma(name, 4, 1)


def laplace(mu, sigma, y=Y, latent=True):
    asymmetric_laplace("y", mu, quantile=0.7, scale=sigma, observed=y, latent=latent)


def written_out(nu=-0.4 / 0.21, t2=2 / 0.21):
    sigma = scale()
    u, j = pm.Exponential("u", 1 / sigma, shape=40), np.arange(1, 3)
    theta = pm.Normal("theta", 0, (scale("t") * pm.math.exp(-j * pm.Exponential("g", 2))) ** 0.5)
    f = np.cos(np.pi * np.outer(X, j)) @ theta
    pm.Normal("y", line() + f + nu * u, (t2 * sigma * u) ** 0.5, observed=Y)


def cosine_note():
    sigma2 = scale()
    pm.Normal("y", line() + curve(sigma2=sigma2), sigma2**0.5, observed=Y)


def conjugate_note(rate=2, power=1):
    omega, weights = pm.Gamma("s", 4, 1), pm.Gamma("weights", 2, rate, shape=40)
    mu = line(tau=omega * np.linalg.inv(COVARIANCE))
    pm.Normal("y", mu, tau=omega * weights**power, observed=Y)


def weights_and_row_scales():
    sd = pm.LogNormal("s", -1, 0.5) * (1 + Z) / pm.Gamma("weights", 2, 2, shape=40) ** 0.5
    pm.Normal("y", line() + curve(), sd, observed=Y)


def shape_and_rate():
    rate = pm.math.exp(-line() - curve())
    pm.Gamma("y", pm.LogNormal("shape", 1, 0.5), rate, observed=np.exp(Y))


def cut_points():
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    y = np.digitize(Y + Z, [0, 1])
    pm.OrderedLogistic("y", eta=curve(), cutpoints=cuts, observed=y, compute_p=False)


MODELS = {
    "quantile note": lambda: laplace(line() + curve(), 0.2),
    "written out": written_out,
    "cosine note": cosine_note,
    "conjugate note": conjugate_note,
    "own priors": lambda: laplace(curve(tau2=scale("t"), gamma=pm.Exponential("g", 3)), scale()),
    "fixed gamma": lambda: laplace(line() + curve(gamma=1.5), scale()),
    "fixed tau2": lambda: laplace(line() + curve(tau2=0.05), scale()),
    "missing": lambda: laplace(line() + curve(), scale(), GAPPY),
    "no smooth": lambda: laplace(line(), scale()),
    "no latents": lambda: laplace(line() + curve(), scale(), latent=False),
    "groups": lambda: laplace(pm.Normal("u", 0, scale("v") ** 0.5, shape=8)[GROUP], scale()),
    "other priors": lambda: laplace(
        curve(tau2=pm.LogNormal("t", -1, 0.5) ** 2, gamma=pm.Gamma("g", 4, 4)), scale()
    ),
    "row scales": weights_and_row_scales,
    "shape": shape_and_rate,
    "cut points": cut_points,
}
CONJUGATE = list(MODELS)[:11]


def build(declare, *arguments):
    with pm.Model() as model:
        declare(*arguments)
    return model


def left_over(model, steps):
    taken = {name for step in steps for name in step.var_names}
    return {rv.name for rv in model.free_RVs if model.rvs_to_values[rv].name not in taken}


def largest_stein_error(model, steps, draws=1200):
    """In Monte Carlo errors. With g the graph's gradient, E g = 0 and E (x - mean) g = -1."""
    point, gradient, points, slopes = model.initial_point(), model.compile_dlogp(), [], []
    for seed, step in enumerate(steps):
        step.rng = np.random.default_rng(seed)
    for draw in range(-200, draws):
        for step in steps:
            if not draw:
                step.stop_tuning()
            point = step.step(point)[0]
        if draw >= 0:
            points.append(np.concatenate([np.ravel(point[own.name]) for own in model.value_vars]))
            slopes.append(gradient(point))
    x, g = np.transpose(points), np.transpose(slopes)
    zeros = np.concatenate([g, (x - x.mean(axis=1, keepdims=True)) * g + 1])
    sizes = array_stats.ess(zeros[:, None], method="mean")
    return np.max(np.abs(zeros.mean(axis=1)) / zeros.std(axis=1) * np.sqrt(sizes))


@pytest.mark.parametrize("name", quick_only(CONJUGATE, "written out", "conjugate note"))
def test_the_textbook_steps_alone_follow_the_graph(name):
    model = build(MODELS[name])
    steps = gibbs_steps(model, textbook=True)
    assert not left_over(model, steps)
    assert largest_stein_error(model, steps) < 5


@pytest.mark.parametrize("name", quick_only(list(MODELS), "shape"))
def test_the_default_steps_alone_follow_the_graph(name):
    model = build(MODELS[name])
    steps = gibbs_steps(model)
    assert not left_over(model, steps)
    assert largest_stein_error(model, steps) < 5


@pytest.mark.slow
def test_planted_errors_do_not(monkeypatch):
    prior, loss = Adapter.prior, Density.loss
    monkeypatch.setattr(Adapter, "prior", lambda *given: np.multiply(prior(*given), [[1], [1.3]]))
    monkeypatch.setattr(Density, "loss", lambda *given: [0.7 * part for part in loss(*given)])
    for name, textbook in ("conjugate note", True), ("shape", False):
        model = build(MODELS[name])
        assert largest_stein_error(model, gibbs_steps(model, textbook), draws=3000) > 5


@pytest.mark.slow
def test_the_textbook_steps_read_priors_that_nuts_moves():
    with pm.Model() as model:
        mean, size = pm.Normal("mean"), pm.LogNormal("size", -1, 0.7)
        laplace(pm.Normal("a", mean, size) + curve(tau2=size**2), scale())
        steps = gibbs_steps(textbook=True)
        assert left_over(model, steps) == {"mean", "size"}
        nuts = pm.NUTS([mean, size], step_scale=0.7, adapt_step_size=False, rng=0)
    assert largest_stein_error(model, [*steps, nuts]) < 5


@pytest.mark.parametrize(
    ("declare", "arguments", "latent"),
    [
        (written_out, (-0.4 / 0.21, 9.0), "u"),
        (written_out, (0.0, 2 / 0.21), "u"),
        (conjugate_note, (3, 1), "weights"),
        (conjugate_note, (2, 2), "weights"),
    ],
)
def test_latents_with_another_conditional_are_left(declare, arguments, latent):
    model = build(declare, *arguments)
    assert latent in left_over(model, gibbs_steps(model, textbook=True))


def test_what_has_no_fixed_form_is_left():
    with pm.Model() as model:
        spread = pm.Data("spread", COVARIANCE)
        sd = pm.math.switch(pm.Uniform("change") < Z, 1, pm.HalfNormal("s"))
        pm.StudentT("y", nu=4, mu=line(cov=spread) + curve(), sigma=sd, observed=Y)
    assert left_over(model, gibbs_steps(model)) == {"change"}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["quantile", "student", "probit"])
def test_the_textbook_steps_draw_the_latents_that_a_graph_lacks(family):
    data = wave(30).assign(w=1 + np.arange(30) % 2)
    formula = f"{'event' if family == 'probit' else 'y'} ~ s(x, basis=2, linear=False)"
    model = cosreg.Model(formula, data, family=family, weights="w").to_pymc()
    assert largest_stein_error(model, gibbs_steps(model, textbook=True)) < 5


@pytest.mark.slow
def test_an_adaptive_smooths_jumps_are_left():
    model = cosreg.Model("y ~ s(x, adaptive=True)", wave(40), family="gaussian").to_pymc()
    assert left_over(model, gibbs_steps(model)) == {"delta_x_local", "tau2_x_local"}


def test_gamma_may_start_at_zero_and_tau2_may_not():
    with pm.Model():
        curve(gamma=abs(pm.Laplace("psi", 0, 1)))
        with pytest.raises(cosreg.InputError, match="initval"):
            cosine_smooth("h", X, tau2=pm.Normal("tau") ** 2)


def test_a_copy_that_is_given_its_responses_later_keeps_its_latents():
    model = pm.observe(build(lambda: laplace(line() + curve(), scale(), None)), {"y": Y})
    assert not left_over(model, gibbs_steps(model, textbook=True))


def test_the_acceptance_of_gamma_is_the_share_of_its_moves():
    model = cosreg.Model("y ~ s(x, basis=4) + s(z, basis=3)", wave(40), family="gaussian")
    with pytest.warns(cosreg.ConvergenceWarning):
        idata = model.fit("textbook", draws=60, tune=5, chains=1, seed=1, progressbar=False).idata
    for name in "gamma_x", "gamma_z":
        moved = ~np.isclose(np.diff(idata.posterior[name]), 0, atol=1e-12)
        assert 0 < moved.mean() < 1
        np.testing.assert_array_equal(idata.sample_stats[f"{name}_acceptance"][:, 1:], moved)
