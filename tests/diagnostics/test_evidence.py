import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import fit, wave
from pymc.model.transform.conditioning import remove_value_transforms

import cosreg
from cosreg.diagnostics import Evidence, compare_evidence, log_evidence
from cosreg.models import expectancy_valence, simulate_gambling
from cosreg.samplers.pymc.compatibility import inference_data


def as_idata(**draws):
    variables = {
        name: (
            ["chain", "draw", *(f"{name}{axis}" for axis in range(values.ndim - 1))],
            values[None],
        )
        for name, values in draws.items()
    }
    return inference_data({"posterior": xr.Dataset(variables)})


def assert_close(evidence, exact, most_error=0.05):
    assert evidence.converged
    assert evidence.mcse < most_error
    assert evidence.log_evidence == pytest.approx(exact, abs=4 * evidence.mcse)


def coin(heads=2):
    with pm.Model() as model:
        pm.Binomial("k", 10, pm.Uniform("p"), observed=heads)
    return model


COIN_DRAWS = np.random.default_rng(0).beta(3, 9, 4000)


@pytest.mark.parametrize("method", ["bridge", "warp3", "importance", "harmonic", "naive"])
@pytest.mark.slow
def test_every_estimator_gives_the_beta_binomial(method):
    assert_close(log_evidence(coin(), as_idata(p=COIN_DRAWS), method, seed=1), -np.log(11))


@pytest.mark.slow
def test_every_transform_keeps_a_prior_integrating_to_its_mass():
    with pm.Model() as model:
        top = pm.Gamma("top", 5, 1)
        pm.Uniform("below", 0, top)
        pm.Dirichlet("simplex", [2, 3, 4], shape=(2, 3))
        pm.Normal(
            "ordered", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1]
        )
        pm.LKJCholeskyCov(
            "chol", n=2, eta=3, sd_dist=pm.Gamma.dist(4, 2, shape=2), compute_corr=False
        )
        pm.VonMises("angle", 3, 1)
        pm.Potential("constant", pm.math.constant(1.5))
    values = pm.draw(model.free_RVs, 3000, random_seed=1, mode="FAST_COMPILE")
    draws = {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}
    draws["ordered"].sort()
    # PyMC 5's LKJ density exceeds the closed form (two gammas and a beta) by this constant.
    excess = 0.129077 if pm.__version__.startswith("5.") else 0
    with pytest.warns(cosreg.CosregWarning, match="'ordered' cuts off|LKJ") as told:
        assert_close(log_evidence(model, as_idata(**draws), seed=1), 1.5 - np.log(6) + excess)
    assert sum(w.category is cosreg.CosregWarning for w in told) == 1 + bool(excess)


def test_unusable_input_gets_its_own_message():
    with pm.Model() as discrete:
        pm.Poisson("count", 3)
    for model, idata, message in [
        (discrete, as_idata(count=COIN_DRAWS), "'count' is discrete"),
        (coin(), as_idata(q=COIN_DRAWS), "no variable 'p'"),
        (coin(), as_idata(p=COIN_DRAWS.reshape(-1, 2)), "shape"),
        (coin(), as_idata(p=COIN_DRAWS + 1), "zero density"),
    ]:
        with pytest.raises(cosreg.InputError, match=message):
            log_evidence(model, idata)
    with pm.Model() as flat:
        pm.Normal("y", pm.Flat("mean"), observed=0.0)
    with pytest.warns(cosreg.CosregWarning, match="arbitrary"):
        assert_close(
            log_evidence(flat, as_idata(mean=np.random.default_rng(0).normal(size=2000)), seed=1), 0
        )


@pytest.mark.parametrize(
    ("heads", "draws", "options", "cause"),
    [
        (2, 10, {}, "too few"),
        (2, 4000, {"max_iterations": 1}, "iterations"),
        (4, 4000, {}, "do not follow"),
    ],
)
def test_a_failed_estimate_says_why_and_is_not_compared(heads, draws, options, cause):
    with pytest.warns(cosreg.ConvergenceWarning, match=cause):
        evidence = log_evidence(coin(heads), as_idata(p=COIN_DRAWS[:draws]), seed=1, **options)
    assert not evidence.converged
    with pytest.raises(cosreg.InputError, match=cause):
        compare_evidence({"failed": evidence, "fine": Evidence(0, 0, True)})


def test_comparison_gives_factors_and_probabilities():
    models = {"a": Evidence(-10, 0.03, True), "b": Evidence(-10 + np.log(3), 0.04, True)}
    table = compare_evidence(models)
    assert table["probability"].to_dict() == pytest.approx({"b": 0.75, "a": 0.25})
    assert table.loc["a", "log_bayes_factor_mcse"] == pytest.approx(0.05)
    assert compare_evidence(models, prior={"a": 3, "b": 1}).loc[
        "a", "probability"
    ] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_fits_evidence_matches_the_closed_form_and_belongs_to_its_data():
    def model(data):
        return cosreg.Model(
            "y ~ x + g", data, family="gaussian", priors=cosreg.NormalGamma(0, 0.1, 2, 1)
        )

    sampled = fit(model(wave())).log_evidence(seed=1)
    assert_close(sampled, model(wave()).fit("exact").log_evidence().log_evidence)
    with pytest.raises(cosreg.InputError, match="different data"):
        compare_evidence({"all": sampled, "some": model(wave()[1:]).fit("exact")})
    with pytest.raises(cosreg.InputError, match='scale="estimated"'):
        fit(cosreg.Model("y ~ x", wave())).log_evidence()


@pytest.mark.slow
def test_evidence_follows_the_units_and_tells_a_curve_from_a_line(mcycle):
    def evidence(formula, data):
        return fit(cosreg.Model(formula, data, scale="estimated")).log_evidence(seed=1)

    curve = evidence("accel ~ s(times, basis=30)", mcycle)
    rescaled = evidence("accel ~ s(times, basis=30)", mcycle.assign(accel=1000 * mcycle["accel"]))
    assert curve.mcse < 0.1
    change = rescaled.log_evidence - curve.log_evidence
    assert change == pytest.approx(-133 * np.log(1000), abs=4 * np.hypot(curve.mcse, rescaled.mcse))
    assert curve.log_evidence > evidence("accel ~ times", mcycle).log_evidence + 20
    line = wave().assign(y=lambda d: d["y"] - np.sin(6 * d["x"]) + d["x"])
    assert evidence("y ~ x", line).log_evidence > evidence("y ~ s(x)", line).log_evidence + 0.5


def gambling_log_likelihood(data, w, a, c):
    model = remove_value_transforms(expectancy_valence(data))
    point = {
        name: np.full(data["subject"].nunique(), value)
        for name, value in zip("wac", (w, a, c), strict=True)
    }
    return model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")(point)


@pytest.mark.slow
def test_gambling_likelihood_and_one_persons_evidence_match_the_reference(shared):
    data = shared("igt")
    assert gambling_log_likelihood(data, 0.4, 0.2, 0.5) == pytest.approx(-3948.247685, abs=1e-5)
    model = expectancy_valence(data[data["subject"] == 23])  # who has a second, lesser mode
    idata = pm.sample(
        2000,
        chains=2,
        cores=1,
        model=model,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert_close(log_evidence(model, idata, seed=1), -95.6642)


@pytest.mark.slow
def test_simulated_gamblers_are_likeliest_at_their_own_parameters():
    data = simulate_gambling([0.4] * 30, 0.2, 0.5, seed=1).sample(frac=1, random_state=0)
    own = gambling_log_likelihood(data, 0.4, 0.2, 0.5)
    assert own > max(
        gambling_log_likelihood(data, 0.6, 0.2, 0.5), gambling_log_likelihood(data, 0.4, 0.4, 0.2)
    )
    with pytest.raises(cosreg.InputError, match="'loss' must be negative"):
        expectancy_valence(data.assign(loss=-data["loss"]))
