import _thread
import threading

import numpy as np
import pytest
from cases import fit, posterior_of, wave
from scipy.signal import lfilter

import cosreg
from cosreg.samplers.mcmc.driver import Driver
from cosreg.samplers.mcmc.ensemble import Ensemble
from cosreg.samplers.mcmc.thinning import choose_thinning, shortfall
from cosreg.samplers.planning.plan import Plan, plan
from cosreg.samplers.runtime.mixing import convergence_table
from cosreg.samplers.runtime.monitored import monitored
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.variational import rough


@pytest.mark.parametrize("method", ["gibbs", pytest.param("steps", marks=pytest.mark.slow)])
def test_draws_depend_on_the_seed_and_not_on_the_cores(method):
    model = cosreg.Model("y ~ s(x, basis=8)", wave(), scale="estimated")
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    one, two = (fit(model, method, cores=cores, chains=2, draws=50, tune=120) for cores in (1, 2))
    beta = one.idata.posterior["beta"].to_numpy()
    np.testing.assert_array_equal(beta, two.idata.posterior["beta"])
    assert not np.allclose(beta[0], beta[1])
    np.testing.assert_array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_ctrl_c_stops_every_chain():
    model = cosreg.Model("y ~ s(x)", wave(20_000), scale=1)
    fit(model, draws=1, tune=0)
    threads = threading.active_count()
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        fit(model, tune=200_000, cores=2)
    timer.join()
    assert threading.active_count() == threads


@pytest.mark.parametrize(
    ("formula", "options", "tuned"),
    [
        ("y ~ s(x)", {}, 200),
        ("y ~ s(x)", {"tune": 600}, 600),
        ("y ~ s(x)", {"chains": 1}, 500),
        ("y ~ s(x, shape='convex')", {}, 500),
    ],
)
def test_tuning_ends_early_for_chains_that_mix_well(formula, options, tuned, monkeypatch):
    counts, remember = [], Ensemble.remember

    def counting(ensemble, trace):
        counts.append(trace.states.scale.shape[1])
        remember(ensemble, trace)

    monkeypatch.setattr(Ensemble, "remember", counting)
    model = cosreg.Model(formula, wave(), family="gaussian")
    fit(model, **{"chains": 4, "tune": 500, "draws": 10} | options)
    assert sum(counts) == tuned


def test_the_chains_start_from_the_calibrations_pilot_and_draw_the_same_without(monkeypatch):
    fits, rough_fit = [], rough.rough_fit
    monkeypatch.setattr(rough, "rough_fit", lambda *given: fits.append(0) or rough_fit(*given))
    model = cosreg.Model("y ~ s(x)", wave(2000))
    first = posterior_of(fit(model, draws=50)).draws["beta"]
    assert len(fits) == 1
    assert (posterior_of(fit(model, draws=50)).draws["beta"] == first).all()
    assert len(fits) == 2


def test_short_chains_warn_and_say_what_to_do(mcycle):
    with pytest.warns(cosreg.ConvergenceWarning, match="has not converged.*draws=1000"):
        cosreg.Model("accel ~ s(times)", mcycle).fit(draws=20, tune=0, seed=1)


def test_london_mortality_converges_on_the_defaults(shared):
    model = cosreg.Model("death ~ s(tmean) + s(rh)", shared("london_mortality"), quantile=0.9)
    assert model.fit(seed=1).summary()["r_hat"].max() < 1.01


@pytest.mark.slow
def test_a_probit_with_one_event_in_a_hundred_converges_on_the_defaults():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    data = {"x": x, "y": np.sin(3 * x) - 3 + rng.standard_normal(2000) > 0}
    assert (
        cosreg.Model("y ~ s(x)", data, family="probit").fit(seed=1).summary()["r_hat"].max() < 1.01
    )


def test_chains_gain_the_gibbs_moves_only_while_they_work_hard():
    layout = lay_out(specification_of(cosreg.Model("y ~ s(x)", wave())).regression)
    ensemble = Ensemble.start(layout, plan(layout.regression, Plan()), [np.random.default_rng(0)])
    Driver([ensemble]).tune(70)
    (chain,) = ensemble.chains
    for kicks, wanted in (150, True), (0.5, False):
        chain.moves[1].kicks[0] = kicks
        ensemble.review()
        assert ("conjugate_acceptance" in chain.advance(1).statistics) == wanted


def test_a_scale_far_too_small_for_any_surrogate_still_gives_the_curve():
    found = fit(cosreg.Model("y ~ s(x)", wave(), scale=1e-5), chains=1, draws=10, tune=250)
    assert np.std(found.predict()["estimate"] - np.sin(6 * wave()["x"])) < 0.3


def test_thinning_follows_what_the_user_sees_and_ignores_a_stray_coefficient():
    layout = lay_out(specification_of(cosreg.Model("y ~ s(x)", wave(), scale=1)).regression)
    rng, states = np.random.default_rng(0), layout.new_state(4, 1000)
    for field in states[:2]:
        field[:] = rng.normal(size=field.shape)
    slow = lfilter([1], [1, -0.9], rng.normal(size=(4, 1000)))  # its autocorrelation time is 19

    def extension():
        return shortfall(
            convergence_table(monitored(layout.regression, layout.name(states))), 4, 1000
        )

    states.coefficients[..., -1] = 1e-6 * np.exp(slow)
    assert (choose_thinning(layout, states), extension()) == (1, 1)
    states.hyper[..., 0, 1] = slow
    assert 3 < choose_thinning(layout, states) < 7
    assert extension() > 2


@pytest.mark.parametrize(
    ("family", "names"),
    [
        ("student", {"scale_acceptance", "smoothness_acceptance", "hamiltonian_acceptance"}),
        ("gaussian", {"conjugate_acceptance"}),
    ],
)
def test_acceptance_rates_reach_sample_stats_and_the_file(family, names, tmp_path):
    model = cosreg.Model("y ~ s(x, basis=8)", wave(), family=family)
    found = fit(model, chains=2, draws=100, tune=200)
    found.save(tmp_path / "fit.nc")
    statistics = found.idata.sample_stats
    saved = cosreg.load(tmp_path / "fit.nc").idata.sample_stats
    assert set(statistics.data_vars) == names
    for name in names:
        rate = statistics[name]
        assert dict(rate.sizes) == {"chain": 2, "draw": 100}
        assert 0 <= rate.min() < rate.max() <= 1 + 1e-12
        assert 0.1 < rate.mean() < 0.99
        np.testing.assert_array_equal(saved[name], rate)
