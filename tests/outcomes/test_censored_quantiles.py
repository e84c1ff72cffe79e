"""Quantiles of censored responses, against Kaplan-Meier and the truth."""

import numpy as np
import pandas as pd
import pytest
from cases import fit
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import cosreg

NOISE = stats.gamma(2, -(2**0.5), 0.5**0.5)


def table(way, rows=6000, seed=0):
    """The noise is skewed and widens, and the limits follow x."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    y, limits = x + (0.5 + x) * NOISE.rvs(rows, rng), rng.normal(2 * x, 1.5, (2, rows))
    right, left = (way != "left") * (y > limits[0]), (way in ("left", "both")) * (y < limits[1] - 2)
    sides = np.select([right, left], ["right", "left"], "none")
    y = np.select([right, left], [limits[0], limits[1] - 2], y)
    data = pd.DataFrame({"x": x, "y": y, "side": sides, "start": rng.normal(-1, 2, rows)})
    return data.query("y > start") if way == "entry" else data


@pytest.mark.parametrize(
    ("way", "level"),
    [("right", 0.25), ("right", 0.7), ("left", 0.3), ("both", 0.5), ("entry", 0.5)],
)
def test_the_estimate_is_the_true_quantile(way, level):
    entry = "start" if way == "entry" else None
    model = cosreg.Model("y ~ x", table(way), quantile=level, censored="side", entry=entry)
    found, q = fit(model).summary(), NOISE.ppf(level)
    assert (np.abs(found["mean"] - [0.5 * q, 1 + q]) < 3 * found["sd"]).all()
    assert found["sd"].iloc[0] < 0.05


def test_without_predictors_it_is_kaplan_and_meier_s_with_greenwood_s_error():
    data = table("right", 4000)
    found = fit(cosreg.Model("y ~ 1", data, quantile=0.6, censored="side")).summary().iloc[0]
    peer = SurvfuncRight(data["y"], data["side"] == "none")
    assert abs(found["mean"] - peer.quantile(0.6)) < 0.5 * found["sd"]
    assert 0.75 < 3.92 * found["sd"] / np.ptp(peer.quantile_ci(0.6)) < 1.3


def test_a_level_beyond_the_follow_up_is_said_to_be_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.choice(["a", "b"], 600)})
    times = rng.exponential(np.where(data["arm"] == "a", 1, 4))
    data = data.assign(y=np.minimum(times, 2), died=times < 2)
    with pytest.warns(cosreg.CosregWarning, match="not identified.*where arm = b"):
        cosreg.Model("y ~ arm", data, event="died").fit("vb", progressbar=False)
    cosreg.Model("y ~ arm", data, quantile=0.25, event="died").fit("vb", progressbar=False)


def test_a_level_among_others_and_its_file_are_the_same_fit(tmp_path):
    data, options = table("right", 500), {"censored": "side"}
    alone = fit(cosreg.Model("y ~ s(x)", data, quantile=0.4, **options), "vb")
    fits = cosreg.fit_quantiles("y ~ s(x)", data, [0.4, 0.7], method="vb", seed=0, **options)
    fits.save(tmp_path / "fits.nc")
    loaded = cosreg.load(tmp_path / "fits.nc")
    np.testing.assert_allclose(loaded[0.4].predict(), alone.predict(), atol=0.03)
    assert str(loaded) == str(fits)
    assert f"{np.sum(data['side'] != 'none')} censored" in str(loaded)
    assert cosreg.diagnostics.check_quantile(alone).table["share"].iloc[0] == pytest.approx(
        0.4, abs=0.02
    )
    for call in (
        alone.loo,
        lambda: alone.score(data),
        lambda: cosreg.diagnostics.cross_validate(alone.model),
    ):
        with pytest.raises(cosreg.InputError, match="pinball loss"):
            call()


def test_small_groups_are_refused_and_the_advice_gives_the_quantile_of_all():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(400), 4)
    y, limits = rng.normal(size=400)[g] + rng.normal(size=1600), rng.normal(1, 1.5, 1600)
    data = {"g": g, "large": g // 10, "y": np.minimum(y, limits), "seen": y < limits}
    with pytest.raises(cosreg.InputError, match=r"small groups.*cluster="):
        cosreg.Model("y ~ (1 | g)", data, event="seen")
    cosreg.Model("y ~ (1 | large)", data, event="seen")
    found = fit(cosreg.Model("y ~ 1", data, quantile=0.1, event="seen", cluster="g")).summary()
    assert abs(found["mean"].item() - 2**0.5 * stats.norm.ppf(0.1)) < 3 * found["sd"].item() < 0.3
