"""A default quantile estimates what the plain check loss does, whether or not its formula holds."""

import numpy as np
import pandas as pd
import pytest
from cases import fit, quick
from scipy.optimize import linprog

import cosreg
from cosreg.samplers.specification import specification_of


def minimiser(design, y, level):
    """By the dual linear programme."""
    found = linprog(-y, A_eq=design.T, b_eq=(1 - level) * design.sum(axis=0), bounds=(0, 1))
    return -found.eqlin.marginals


def prices(rows, seed, power=2):
    """The noise grows twelvefold, and unless the power is 1 a line only approximates the curve."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0.25, 3, rows)
    return pd.DataFrame({"x": x, "y": x**power + 0.3 * x * rng.normal(size=rows)})


def slope_of(data, level):
    return minimiser(np.c_[np.ones(len(data)), data["x"]], data["y"].to_numpy(), level)[1]


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_a_line_through_a_curve_has_the_check_losses_slope_and_its_error(level):
    tables = [prices(600, seed) for seed in range(40)]
    plain = np.array([slope_of(data, level) for data in tables])
    found = pd.DataFrame(
        quick("y ~ x", data, "vb", quantile=level).summary().loc["x"] for data in tables[:12]
    )
    assert np.abs(found["mean"] - plain[:12]).max() < plain.std()
    assert found["sd"].mean() == pytest.approx(plain.std(), rel=3 / np.sqrt(2 * len(plain)))


def test_a_true_line_keeps_the_gain_from_its_scales():
    tables = [prices(400, seed, power=1) for seed in range(20)]
    found = [quick("y ~ x", data, "vb").summary().loc["x", "mean"] for data in tables]
    assert np.std(found) < 0.85 * np.std([slope_of(data, 0.5) for data in tables])


def test_half_of_each_level_lies_below_the_median_without_its_interaction():
    data = prices(3000, 1, power=1).assign(g=lambda own: own.index % 2)
    data["y"] += data["g"] * data["x"]
    below = data["y"] < quick("y ~ x + g", data).predict()["estimate"]
    np.testing.assert_allclose(below.groupby(data["g"]).mean(), 0.5, atol=0.01)


def test_a_loaded_model_and_a_dask_table_give_that_answer_too(tmp_path):
    dd, data = pytest.importorskip("dask.dataframe"), prices(4000, 2)
    model = cosreg.Model("y ~ x", data)
    assert np.ptp(specification_of(model).regression.row_scale) < 1e-12
    first = fit(model, chains=2, draws=500)
    first.save(tmp_path / "fit.nc")
    expected = first.summary().loc["x"]
    for other in (
        cosreg.load(tmp_path / "fit.nc").model,
        cosreg.Model("y ~ x", dd.from_pandas(data, 3)),
    ):
        found = fit(other, chains=2, draws=500).summary().loc["x"]
        assert found["mean"] == pytest.approx(slope_of(data, 0.5), abs=0.5 * expected["sd"])
        assert found["sd"] == pytest.approx(expected["sd"], rel=0.2)


@pytest.mark.parametrize("steep", [False, True])
def test_the_loss_is_smoothed_only_where_that_keeps_the_level(steep):
    rng = np.random.default_rng(8)
    x, z, u = rng.random(3000), rng.gamma(4, 0.5, 3000), rng.random(3000)
    noise = np.where(u < 0.25, 0.2 * np.log(4 * u), -1.5 * np.log((1 - u) / 0.75))
    noise = np.exp(0.7 * z - 1.4) * noise if steep else rng.normal(size=3000)
    data = pd.DataFrame({"x": x, "z": z, "y": np.sin(6 * x) + z / 4 + noise})
    model = cosreg.Model("y ~ z + s(x)", data, quantile=0.25)
    assert (specification_of(model).regression.shifts is None) == steep
    below = np.mean(data["y"] < model.fit("vb", seed=1).predict()["estimate"])
    assert below == pytest.approx(0.25, abs=np.sqrt(0.25 * 0.75 / 3000))


def test_the_noise_of_many_rows_is_found_from_some_that_keep_a_rare_level():
    rng, rare = np.random.default_rng(4), np.arange(80_000) < 200
    x = rng.random(len(rare))
    sd = (0.2 + x) * np.where(rare, 4, 1)
    model = cosreg.Model("y ~ s(x) + rare", {"x": x, "rare": rare, "y": rng.normal(x * x, sd)})
    noise = specification_of(model).noise
    errors = np.log(noise.spread / sd) - np.median(np.log(noise.spread / sd))
    assert errors.std() < 0.04
    assert abs(errors[rare].mean()) < 0.15
    assert np.std((noise.location - x * x) / sd) < 0.05
