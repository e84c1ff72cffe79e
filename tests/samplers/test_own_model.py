"""gibbs_steps on PyMC models that users write."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from cases import assert_same_distribution, wave
from pymc.distributions.transforms import Interval
from pymc.model.transform.conditioning import change_value_transforms

import cosreg
from cosreg.models import asymmetric_laplace, cosine_smooth
from cosreg.samplers import SweepStep, gibbs_steps
from cosreg.samplers.pymc.steps.density import Density
from cosreg.samplers.pymc.steps.general import GeneralStep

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


@pytest.mark.slow
def test_a_smooth_beside_a_nonlinear_term_agrees_with_nuts():
    reference = draws_of(decay_model(), 1200, nuts_sampler="nutpie")
    for textbook in (False, True):
        model = decay_model(latent=textbook)
        steps = gibbs_steps(model, textbook)
        owned = {model.values_to_rvs[value].name for step in steps for value in step.vars}
        assert owned == {"theta_f", "tau2_f", "gamma_f", "sigma", "y_u" if textbook else "rate"}
        found = draws_of(model, 1200, step=steps)
        assert_same_distribution({name: found[name] for name in reference}, reference)


def every_kind():
    """Two outcomes, a log sd, a nonlinear term, both forms of group effect, and a potential."""
    rng, (x, z), g = np.random.default_rng(0), DATA[["x", "z"]].to_numpy().T, np.arange(80) % 10
    with pm.Model() as model:
        f, h = cosine_smooth("f", x, basis=4), cosine_smooth("h", z, basis=2)
        centred = pm.Normal("u", 0, pm.LogNormal("sd_u", -1, 0.4), shape=10)
        mu = pm.Normal("a") + pm.Normal("b") * x + f + centred[g]
        mu += 2 * pm.math.exp(-pm.LogNormal("rate", 1, 0.5) * z)
        pm.StudentT("y", nu=4, mu=mu, sigma=0.3 * pm.math.exp(h), observed=Y)
        other = pm.LogNormal("sd_v", -1, 0.4) * pm.Normal("v", shape=4)
        pm.Poisson(
            "n", pm.math.exp(1 + (f * z)[::2] + other[g[:40] % 4]), observed=rng.poisson(3, 40)
        )
        pm.Potential("pull", -10 * f[0] ** 2)
    return model


def draws_of(model, draws, **options):
    names = [variable.name for variable in model.free_RVs]
    quiet = {"quiet": True, "progressbar": False, "compute_convergence_checks": False}
    found = pm.sample(
        draws,
        tune=300,
        chains=2,
        cores=1,
        random_seed=1,
        model=model,
        var_names=names,
        **quiet,
        **options,
    )
    return {name: found.posterior[name].to_numpy().reshape(2, draws, -1)[..., 0] for name in names}


@pytest.mark.slow
def test_the_general_update_agrees_with_nuts_and_a_planted_error_does_not(monkeypatch, caplog):
    model = every_kind()
    with caplog.at_level("INFO", "pymc"):
        (step,) = gibbs_steps(model)
    assert "leaves 'sd_u', 'sd_v' to PyMC's own steps: it has no update" in caplog.text
    reference = draws_of(model, 700, nuts_sampler="nutpie")
    both = [step, pm.NUTS([model[name] for name in ("sd_u", "sd_v")], model=model)]
    assert_same_distribution(draws_of(model, 500, step=both), reference)
    loss = Density.loss
    monkeypatch.setattr(Density, "loss", lambda *given: [0.5 * part for part in loss(*given)])
    with pytest.raises(AssertionError):
        assert_same_distribution(draws_of(model, 200, step=both), reference)


@pytest.mark.parametrize(
    ("mean", "extra"),
    [
        (pm.math.exp, None),
        (lambda f: f * pm.Normal("a"), None),
        (lambda f: f + 0.1 * f**2, None),
        (lambda f: f, lambda f: pm.Potential("penalty", -(f**2).sum())),
        (lambda f: f, lambda f: pm.Normal("second", f, observed=Y)),
    ],
)
def test_graphs_with_other_conditionals_get_no_textbook_steps(mean, extra):
    with pm.Model():
        f = cosine_smooth("f", DATA["x"])
        pm.Normal("y", mean(f), observed=Y)
        if extra:
            extra(f)
        with pytest.raises(cosreg.InputError, match="Gibbs updates would be wrong"):
            gibbs_steps(textbook=True)


def test_copies_indexing_and_pymcs_own_laplace_keep_the_conjugate_update():
    with pm.Model() as model:
        f = cosine_smooth("f", DATA["x"][:8], basis=3)
        mu = pm.Normal("a", 1, 2) - 2 * f[np.arange(80) % 8] * DATA["z"].to_numpy() + pm.Normal("c")
        pm.AsymmetricLaplace("y", mu=mu, q=0.8, b=2, shape=80)
    copy = pm.do(pm.observe(model, {"y": Y.to_numpy()}), {"c": 0.5})
    (step,) = gibbs_steps(copy)
    assert type(step) is SweepStep
    point = copy.initial_point()
    starts = []
    for seed in range(3):
        step.rng = np.random.default_rng(seed)
        starts.append(step.start(point, disperse=True))
    assert len({float(start["a"]) for start in starts}) == 3
    ours = []
    theirs = list(
        map(copy.compile_fn(copy.observedlogp, mode="FAST_COMPILE", inputs=copy.value_vars), starts)
    )
    for start in starts:
        layout, state = step.adapter.at(start)
        ours.append(layout.loss(state.coefficients, state.scale[0]))
    np.testing.assert_allclose(np.diff(ours), -np.diff(theirs), rtol=1e-5)


def test_a_scale_that_is_used_twice_has_no_conditional():
    with pm.Model():
        sigma = pm.InverseGamma("sigma", 2, 1)
        mu = cosine_smooth("f", DATA["x"]) + sigma
        asymmetric_laplace("y", mu, quantile=0.5, scale=sigma, observed=Y)
        assert [type(step) for step in gibbs_steps()] == [GeneralStep]


def test_an_extended_graph_is_no_longer_the_regression_and_a_foreign_one_is_refused():
    with cosreg.Model("y ~ s(x)", DATA, scale=1).to_pymc() as model:
        assert [type(step) for step in gibbs_steps()] == [SweepStep]
        pm.Potential("pull", -(model["beta"][0] ** 2))
        assert [type(step) for step in gibbs_steps()] == [GeneralStep]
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


def line_graph(**options):
    data = DATA.assign(y=2 * DATA["x"] + 0.1 * DATA["z"], w=[1, 2] * 40, o=DATA["z"] / 100)
    return cosreg.Model("y ~ x + offset(o)", data, weights="w", **options).to_pymc()


def slope_after(model, steps, draws=60):
    point, slopes = model.initial_point(), []
    beta = model.replace_rvs_by_values([model["beta"]])[0]
    read = model.compile_fn(
        beta, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    steps[0].rng = np.random.default_rng(0)
    for _ in range(draws):
        point = steps[0].step(point)[0]
        slopes.append(read(point)[1])
    return np.mean(slopes[draws // 2 :])


def test_steps_follow_or_refuse_data_that_pymc_replaces():
    model = line_graph(scale=0.01)
    earlier = gibbs_steps(model)
    pm.set_data({"row_y": -model["row_y"].get_value()}, model=model)
    assert slope_after(model, gibbs_steps(model)) == pytest.approx(-2, abs=0.1)
    with pytest.raises(cosreg.InputError, match="Call gibbs_steps again"):
        slope_after(model, earlier)


@pytest.mark.parametrize("name", ["row_weights", "linear_eta", "offset_eta"])
def test_any_replaced_container_ends_the_recorded_regression(name):
    model = line_graph(family="gaussian")
    pm.set_data({name: 2 * model[name].get_value()}, model=model)
    with pytest.raises(cosreg.InputError, match="would be wrong"):
        gibbs_steps(model, textbook=True)


def small_model(**options):
    with pm.Model() as model:
        f, h = cosine_smooth("f", DATA["x"], basis=2), cosine_smooth("h", DATA["z"], basis=2)
        pm.Normal("y", f + h, observed=Y, **options)
    return model


def test_steps_refuse_a_model_that_has_grown_since():
    with small_model() as model:
        (step,) = gibbs_steps()
        pm.Potential("pull", -(model["theta_f"][0] ** 2))
    with pytest.raises(cosreg.InputError, match="model has changed"):
        step.step(model.initial_point())


@pytest.mark.parametrize(
    "change",
    [
        lambda model: change_value_transforms(model, {"tau2_f": Interval(1, 2)}),
        lambda model: pm.do(model, {"tau2_h": 2 * model["tau2_f"]}),
        lambda model: pm.do(model, {"gamma_f": 2 * model["tau2_f"]}),
    ],
)
def test_a_smoothness_whose_prior_or_use_has_changed_has_no_conjugate_update(change):
    for textbook in False, True:
        steps = gibbs_steps(change(small_model()), textbook)
        taken = [name for step in steps for name in step.var_names]
        assert "theta_f_scaled__" in taken
        general = [type(step) for step in steps] == [GeneralStep]
        assert general != textbook
        assert any(name.startswith("tau2_f") for name in taken) == general


def test_minibatches_are_refused():
    with pm.Model():
        x, y = pm.Minibatch(DATA["x"].to_numpy(), Y.to_numpy(), batch_size=10)
        pm.Normal("y", cosine_smooth("f", x, bounds=(0, 1)), observed=y, total_size=80)
        with pytest.raises(cosreg.InputError, match="Minibatch"):
            gibbs_steps()


def bounded_by_the_smooth(f):
    bounded = pm.Uniform("bounded", f[0], f[0] + 1)
    pm.Normal("y", bounded, 0.1, observed=Y)


@pytest.mark.parametrize(
    "likelihood",
    [
        bounded_by_the_smooth,
        lambda f: pm.Normal("y", f, observed=Y, total_size=800),
        lambda f: pm.Censored("y", pm.Normal.dist(f), None, 1, observed=np.minimum(Y, 1)),
        lambda f: pm.Truncated("y", pm.Normal.dist(f), lower=-3, observed=Y),
        lambda f: pm.AsymmetricLaplace("y", q=0.3, mu=f, b=1, observed=Y.where(DATA["z"] < 0.9)),
        lambda f: pm.ZeroInflatedPoisson("y", pm.math.sigmoid(40 + f), 2, observed=Y > 1),
    ],
)
@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.slow
def test_the_general_loss_has_the_graphs_changes_and_a_finite_gradient(likelihood):
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model() as model:
        likelihood(cosine_smooth("f", DATA["x"], basis=2))
        density, logp = gibbs_steps()[0].adapter, model.compile_logp()
    given, c, logs = density.read(model.initial_point())
    shift = 0.3 * (np.arange(len(c)) >= density.parameters)
    pair = [c + shift, c - shift]  # their priors are equal
    losses, gradients = zip(*(density.loss(given, each) for each in pair), strict=True)
    theirs = [logp(density.write(given, each, logs)) for each in pair]
    np.testing.assert_allclose(np.diff(losses), -np.diff(theirs), atol=1e-7)
    slope = (density.loss(given, pair[0] + 1e-6 / given.sd)[0] - losses[0]) / 1e-6
    assert np.sum(gradients[0] / given.sd) == pytest.approx(slope, rel=1e-3, abs=1e-3)
