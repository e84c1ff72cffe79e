import _thread
import threading

import numpy as np
import pytest
from arviz_stats.base import array_stats
from cases import fit, wave

import cosreg
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.gibbs.driver import Driver, Ensemble
from cosreg.samplers.layout import lay_out
from cosreg.samplers.moves.pcn import CrankNicolson


@pytest.mark.parametrize("method", ["gibbs", "steps"])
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


def test_short_chains_warn_and_say_what_to_do(mcycle):
    with pytest.warns(cosreg.ConvergenceWarning, match="has not converged.*draws=1000"):
        cosreg.Model("accel ~ s(times)", mcycle).fit(draws=20, tune=0, seed=1)


def test_london_mortality_converges_on_the_defaults(shared):
    model = cosreg.Model("death ~ s(tmean) + s(rh)", shared("london_mortality"), quantile=0.9)
    assert model.fit(seed=1).summary()["r_hat"].max() < 1.01


def test_pcn_speeds_a_rare_outcome_severalfold():
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    data = {"x": x, "y": x - 2.6 + rng.standard_normal(1000) > 0}
    layout = lay_out(cosreg.Model("y ~ x", data, family="probit")._specification.regression)
    chain = Chain(layout, rng)
    Driver([Ensemble([chain])]).tune(500)
    others = [move for move in chain.moves if not isinstance(move, CrankNicolson)]
    with_pcn, without = (
        array_stats.ess(each.advance(3000).states.coefficients[None, :, 0])
        for each in (chain, Chain(layout, rng, chain.state, others))
    )
    assert with_pcn > 4 * without


@pytest.mark.parametrize(
    ("family", "tune", "names"),
    [
        ("student", 200, {"pcn_acceptance", "smoothness_acceptance"}),
        ("student", 20, {"smoothness_acceptance"}),  # too few draws to fit a surrogate
        ("gaussian", 200, {"smoothness_acceptance"}),
    ],
)
def test_acceptance_rates_reach_sample_stats_and_the_file(family, tune, names, tmp_path):
    model = cosreg.Model("y ~ s(x, basis=8)", wave(), family=family)
    found = fit(model, chains=2, draws=100, tune=tune)
    found.save(tmp_path / "fit.nc")
    statistics, saved = (
        found.idata.sample_stats,
        cosreg.load(tmp_path / "fit.nc").idata.sample_stats,
    )
    assert set(statistics.data_vars) == names
    for name in names:
        rate = statistics[name]
        assert dict(rate.sizes) == {"chain": 2, "draw": 100}
        assert 0 <= rate.min() < rate.max() <= 1 + 1e-12
        assert 0.1 < rate.mean() < 0.95
        np.testing.assert_array_equal(saved[name], rate)
