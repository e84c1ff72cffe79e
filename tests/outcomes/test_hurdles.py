"""Hurdles, shares with both ends, and odds that are not proportional."""

import numpy as np
import pandas as pd
import pytest
from cases import fit
from scipy.special import expit
from statsmodels.api import Logit
from statsmodels.discrete.truncated_model import TruncatedLFPoisson

import cosreg

RUN = {"seed": 0, "progressbar": False}


def visits(rows=1500):
    """With fewer zeros than a Poisson has."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"one": 1.0, "x": rng.normal(size=rows), "y": 0})
    while (again := data["y"] == 0).any():
        data.loc[again, "y"] = rng.poisson(np.exp(0.3 * data["x"][again]))
    return data.assign(y=data["y"] * (rng.random(rows) > expit(data["x"] - 2.5)))


def test_a_hurdle_is_a_logit_beside_a_truncated_count():
    data = visits()
    found = cosreg.Model("y ~ x", data, family="poisson", hurdle=True, zero="x").fit(**RUN)
    positive = data.query("y > 0")
    peers = (
        TruncatedLFPoisson(positive["y"], positive[["one", "x"]]),
        Logit(data["y"] == 0, data[["one", "x"]]),
    )
    theirs, errors = np.hstack([[(own := peer.fit(disp=0)).params, own.bse] for peer in peers])
    assert np.abs((found.summary()["mean"] - theirs) / errors).max() < 0.3
    assert found.average().table["estimate"].item() == pytest.approx(data["y"].mean(), abs=0.02)


@pytest.mark.filterwarnings("ignore:The counts are underdispersed")
@pytest.mark.parametrize("least", [0, 1])
def test_too_few_zeros_name_the_hurdle_which_then_fits(least):
    data = visits().query(f"y >= {least}").assign(x=lambda d: d["x"].round() * 0 + d.index % 2)
    with pytest.warns(cosreg.CosregWarning, match="hurdle=True"):
        cosreg.Model("y ~ x", data, family="poisson").fit(**RUN)
    cosreg.Model("y ~ x", data, family="poisson", hurdle=True).fit(**RUN)


def test_a_share_may_have_both_ends():
    rng = np.random.default_rng(0)
    x, luck = rng.normal(size=1500), rng.random((2, 1500))
    inner = rng.beta(8 * expit(0.5 * x), 8 * expit(-0.5 * x))
    data = {"x": x, "y": np.select([luck[0] < 0.2, luck[1] < expit(x - 1)], [0, 1], inner)}
    with pytest.raises(cosreg.InputError, match='one="1"'):
        cosreg.Model("y ~ x", data, family="beta", zero="1")
    found = cosreg.Model("y ~ x", data, family="beta", zero="1", one="x").fit(**RUN)
    table = found.summary().loc[["x", "one: Intercept", "one: x", "zero: Intercept", "phi"]]
    assert (np.abs(table["mean"] - [0.5, -1, 1, np.log(0.25), 8]) < 3 * table["sd"]).all()
    assert found.average().table["estimate"].item() == pytest.approx(data["y"].mean(), abs=0.01)
    ones = found.average(above=1 - 1e-9).table["estimate"].item()
    assert ones == pytest.approx(np.mean(data["y"] == 1), abs=0.01)


def test_unequal_odds_name_the_spread_which_then_fits():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=3000), rng.integers(2, size=3000)
    latent = 0.5 * x + np.exp(0.8 * g) * rng.logistic(size=3000)
    data = {"x": x, "g": g, "y": np.searchsorted([-2, -0.5, 0.5, 2], latent)}
    with pytest.warns(cosreg.CosregWarning, match="add g to spread="):
        cosreg.Model("y ~ x + g", data, family="ordinal").fit(**RUN)
    found = fit(cosreg.Model("y ~ x + g", data, family="ordinal", spread="g"))
    beta = found.idata.posterior["beta"]
    slope = beta.sel(term="x") / np.exp(beta.sel(term="spread: Intercept"))
    for draws, truth in (slope, 0.5), (beta.sel(term="spread: g"), 0.8):
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.2


@pytest.mark.parametrize("least", [1e-30, 1e-300, 5e-324])
def test_shares_that_crowd_at_both_ends_are_fitted(least):
    rng = np.random.default_rng(1)
    mean = expit(-4 + 7 * np.sin(20 * (x := rng.random(100))))
    data = {"x": x, "y": rng.beta(15 * mean, 15 * (1 - mean)).clip(least, 1 - 1e-16)}
    found = fit(cosreg.Model("y ~ s(x)", data, family="beta")).predict()["estimate"]
    assert np.abs(found - mean).mean() < 0.05
