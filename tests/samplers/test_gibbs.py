import _thread
import threading

import numpy as np
import pytest
from arviz_stats.base import array_stats
from cases import fit, wave

import cosreg
from cosreg.samplers.gibbs.chain import Chain
from cosreg.samplers.layout import lay_out
from cosreg.samplers.moves.pcn import no_stand_in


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


def test_leaps_speed_a_rare_outcome_severalfold():
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    data = {"x": x, "y": x - 2.6 + rng.standard_normal(1000) > 0}
    chain = Chain(lay_out(cosreg.Model("y ~ x", data, family="probit")._regression), rng)
    chain.tune(500)
    leaping = array_stats.ess(chain.draw(3000).coefficients[None, :, 0])
    chain.stand_in = no_stand_in()
    assert leaping > 4 * array_stats.ess(chain.draw(3000).coefficients[None, :, 0])
