"""cluster= and serial=, against sandwiches that are worked out directly."""

import numpy as np
import pandas as pd
import pytest
from cases import fit
from scipy.signal import lfilter

import cosreg
from cosreg.diagnostics import cross_validate

ROWS = 3000


def table(seed=0):
    """x changes from row to row, and z from cluster to cluster."""
    rng, g = np.random.default_rng(seed), np.arange(ROWS) // 15
    data = pd.DataFrame(
        {"g": g, "t": np.arange(ROWS), "x": rng.normal(size=ROWS), "z": rng.normal(size=200)[g]}
    )
    noise = rng.normal(size=ROWS)
    return data.assign(
        plain=noise,
        levels=noise + rng.normal(size=200)[g],
        slopes=noise + rng.normal(size=200)[g] * data["x"],
        streaks=lfilter([1], [1, -0.7], noise),
        step=data["t"] % 15,
        panel=lfilter([1], [1, -0.6], noise.reshape(200, 15)).ravel() + rng.normal(size=200)[g],
    )


DATA = table()
DESIGN = np.column_stack([np.ones(ROWS), DATA[["x", "z"]]])


def sds(model, method="vb"):
    return fit(model, method, chains=2, tune=50).summary()["sd"].to_numpy()[:3]


@pytest.mark.parametrize("method", ["gibbs", "vb"])
@pytest.mark.parametrize(
    ("y", "serial"), [("plain", None), ("levels", None), ("slopes", None), ("panel", "step")]
)
def test_sds_match_the_cluster_sandwich(y, serial, method):
    residual = DATA[y] - DESIGN @ np.linalg.lstsq(DESIGN, DATA[y])[0]
    totals = (DESIGN * residual.to_numpy()[:, None]).reshape(200, 15, 3).sum(axis=1)
    expected = np.linalg.norm(totals @ np.linalg.inv(DESIGN.T @ DESIGN), axis=0)
    shuffled = DATA.sample(frac=1, random_state=1)
    model = cosreg.Model(f"{y} ~ x + z", shuffled, family="gaussian", cluster="g", serial=serial)
    np.testing.assert_allclose(sds(model, method), expected, rtol=0.2)


@pytest.mark.filterwarnings("error:The residuals run in streaks")
def test_sds_match_the_known_autoregression_and_without_serial_it_warns():
    covariance = 0.7 ** np.abs(np.subtract.outer(np.arange(ROWS), np.arange(ROWS))) / (1 - 0.7**2)
    weights = np.linalg.pinv(DESIGN)
    dated = DATA.assign(t=pd.date_range("2020", periods=ROWS)).sample(frac=1, random_state=1)
    model = cosreg.Model("streaks ~ x + z", dated, family="gaussian", serial="t")
    np.testing.assert_allclose(
        sds(model), np.sqrt(np.diag(weights @ covariance @ weights.T)), rtol=0.15
    )
    for formula, data, along in ("x", DATA, "the rows"), ("t", dated, "t"):
        with pytest.warns(cosreg.CosregWarning, match=f"streaks along {along} .*serial="):
            fit(cosreg.Model(f"streaks ~ {formula}", data), "vb")
    fit(cosreg.Model("plain ~ x", DATA.sort_values("plain")), "vb")  # sorting by y makes no series


@pytest.mark.parametrize(
    "options", [{"quantile": 0.8}, {"family": "student"}, {"family": "probit"}]
)
def test_every_family_widens_only_what_is_constant_in_a_cluster(options):
    data = DATA.assign(y=DATA["levels"] > 0 if "probit" in options.values() else DATA["levels"])
    data = data.sample(frac=1, random_state=1)
    with pytest.warns(cosreg.CosregWarning, match="streaks along z"):
        plain = sds(cosreg.Model("y ~ x + z", data, **options))
    ratio = sds(cosreg.Model("y ~ x + z", data, cluster="g", **options)) / plain
    assert 0.75 < ratio[1] < 1.3
    assert 1.8 < ratio[2] < 3.2


def test_a_smooth_of_time_no_longer_follows_the_streaks_and_the_fit_is_saved(tmp_path):
    data = DATA[:600]
    found = fit(cosreg.Model("streaks ~ s(t)", data, family="gaussian", serial="t"), draws=300)
    band = found.predict()
    plain = fit(cosreg.Model("streaks ~ s(t)", data, family="gaussian"), "vb").predict()
    assert band["estimate"].diff().std() < 0.7 * plain["estimate"].diff().std()  # the truth is flat
    found.save(tmp_path / "fit.nc")
    loaded = cosreg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(), band)
    with pytest.raises(cosreg.InputError, match="cross_validate"):
        loaded.loo()


def test_folds_keep_clusters_whole_and_a_series_in_stretches():
    def folds(**marks):
        model = cosreg.Model("plain ~ x", DATA[:600], family="gaussian", **marks)
        return cross_validate(model, method="vb", draws=50, seed=1).rows["fold"]

    assert (folds(cluster="g").groupby(DATA["g"]).nunique() == 1).all()
    np.testing.assert_array_equal(folds(serial="t"), np.arange(600) // 120)


def test_what_cannot_be_done_is_refused_and_few_clusters_warn():
    with pytest.warns(cosreg.CosregWarning, match="few clusters: 10"):
        model = cosreg.Model("plain ~ x", DATA[:150], cluster="g")
    with pytest.raises(cosreg.InputError, match='allow for cluster.*"gibbs"'):
        model.fit("meanfield")
    with pytest.raises(cosreg.InputError, match="numbers or dates"):
        cosreg.Model("plain ~ x", DATA.assign(t="day" + DATA["t"].astype(str)), serial="t")
    with pytest.raises(cosreg.InputError, match="Missing.*1 in .g."):
        cosreg.Model("plain ~ x", DATA.assign(g=DATA["g"].where(DATA["t"] > 0)), cluster="g")


def sandwich_sds(design, y, cluster):
    influence = np.linalg.pinv(design)
    residual = y - design @ (influence @ y)
    return np.linalg.norm(pd.DataFrame((influence * residual).T).groupby(cluster).sum(), axis=0)


@pytest.mark.parametrize("marks", [{"serial": "t"}, {"cluster": "g"}])
def test_uneven_noise_widens_the_slope_as_in_whites_sandwich(marks):
    data = DATA.assign(y=(0.3 + DATA["x"].abs()) * DATA["plain"])
    expected = sandwich_sds(DESIGN, data["y"].to_numpy(), np.arange(ROWS))
    found = sds(cosreg.Model("y ~ x + z", data, family="gaussian", **marks))
    assert found[1] == pytest.approx(expected[1], rel=0.15)


def test_a_dummy_for_each_cluster_leaves_the_treatments_sd():
    data = DATA[:600].assign(d=lambda d: 1.0 * (d["g"] % 2) * (d["step"] > 7))
    dummies = [pd.get_dummies(data[name]) for name in ("g", "step")]
    design = np.column_stack([data["d"], *dummies]).astype(float)
    expected = sandwich_sds(design, data["panel"].to_numpy(), data["g"])[0]
    model = cosreg.Model("panel ~ d + C(g) + C(step)", data, family="gaussian", cluster="g")
    assert 0.97 < fit(model, "vb").summary().loc["d", "sd"] / expected < 1.25


@pytest.mark.parametrize("family", ["quantile", "gaussian", "poisson"])
def test_the_fit_keeps_its_level_where_clusters_hold_nearly_all_the_noise(family):
    rng = np.random.default_rng(5)
    g, x = np.repeat(np.arange(30), 10), rng.random(300)
    y = np.sin(5 * x) + 2 * rng.normal(size=30)[g] + 0.2 * rng.normal(size=300)
    options = {"quantile": 0.9} if family == "quantile" else {"family": family}
    y = rng.poisson(np.exp(2 + y / 3)) if family == "poisson" else y
    curve = fit(cosreg.Model("y ~ s(x)", {"x": x, "y": y}, cluster=g, **options), "vb").predict()
    if family == "quantile":
        assert np.mean(y < curve["estimate"]) == pytest.approx(0.9, abs=0.04)
    else:
        assert abs(np.mean(y - curve["estimate"])) < 0.08 * y.std()  # the mean of a wide exp


@pytest.mark.parametrize(
    "marks", [{"cluster": "g"}, {"serial": "t"}, {"cluster": "g", "serial": "step"}]
)
def test_weights_act_as_repeated_rows(marks):
    data = DATA[:600].assign(w=np.random.default_rng(1).integers(1, 6, 600))
    models = (
        cosreg.Model("panel ~ s(x) + z", rows, family="gaussian", weights=w, **marks)
        for rows, w in ((data, "w"), (data.loc[data.index.repeat(data["w"])], None))
    )
    found, expected = (fit(model, "vb", draws=20_000).predict(data[:50]) for model in models)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=2e-3)
    # Rounding can flip the directions of the noise, so the widths share no Monte Carlo error (1%).
    widths = (band["upper"] - band["lower"] for band in (found, expected))
    np.testing.assert_allclose(*widths, rtol=0.04)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z", {"spread": "x"}),
        ("y ~ x + z", {"family": "shash"}),
        ("low ~ x + z", {"censored": "side"}),
        ('y ~ x + z + s(u, shape="increasing")', {}),
    ],
)
def test_other_options_widen_only_what_is_constant_in_a_cluster(formula, options):
    data = DATA[:1500].assign(u=np.random.default_rng(1).random(1500))
    data["y"] = data["levels"] + data["u"] * ("s(u" in formula)
    data = data.assign(low=data["y"].clip(upper=1), side=np.where(data["y"] > 1, "right", "none"))
    options, method = {"family": "gaussian"} | options, "vb" if options else "gibbs"
    with pytest.warns(cosreg.CosregWarning, match="streaks"):
        plain = sds(cosreg.Model(formula, data, **options), method)
    ratio = sds(cosreg.Model(formula, data, cluster="g", **options), method) / plain
    assert 0.7 < ratio[1] < 1.4
    assert 2.2 < ratio[2] < 3.6


def test_correlated_slopes_of_the_clusters_give_the_mixed_models_fit():
    data = DATA[:600].assign(y=lambda d: d["plain"] + d["z"] * (1 + d["x"]))
    plain, robust = (
        fit(cosreg.Model("y ~ x + (x | g)", data, family="gaussian", cluster=cluster), "vb")
        for cluster in (None, "g")
    )
    np.testing.assert_allclose(robust.summary()["sd"][:2], plain.summary()["sd"][:2], rtol=0.25)
    np.testing.assert_allclose(robust.predict()["estimate"], plain.predict()["estimate"], atol=0.4)


def test_what_has_no_sandwich_is_refused_when_the_model_is_made():
    with pytest.raises(cosreg.InputError, match="cluster cannot.*Leave spread"):
        cosreg.Model("plain ~ x", DATA, scale="estimated", spread="x", cluster="g")


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gaussian", "select": True, "cluster": "g"},
        {"family": "gaussian", "spread": "z", "censored": "side", "cluster": "g"},
        {"quantile": 0.98, "serial": "t"},
        {"family": "poisson", "serial": "t"},
    ],
)
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_the_estimate_is_that_of_independent_rows(options):
    data = DATA[:900].assign(y=lambda own: np.sin(2 * own["x"]) + own["streaks"] / 2)
    if "censored" in options:
        data = data.assign(y=data["y"].clip(upper=1), side=np.where(data["y"] > 1, "right", "none"))
    if "poisson" in options.values():
        data["y"] = np.random.default_rng(1).poisson(np.exp(3 + data["y"] / 2))
    plain = {k: v for k, v in options.items() if k not in ("cluster", "serial")}
    one, other = (fit(cosreg.Model("y ~ s(x)", data, **own), "vb") for own in (plain, options))
    expected, found = one.effect("s(x)"), other.effect("s(x)")
    width = expected["upper"] - expected["lower"]
    assert np.abs((found["estimate"] - expected["estimate"]) / width).max() < 0.1


def test_a_shape_in_the_clusters_value_stays_one_and_widens_as_a_line_does():
    data = DATA[:1500].assign(y=lambda own: own["levels"] + 2 * own["z"])
    at, sds = {"z": [-1, 0, 1]}, []
    for term in "z", 's(z, shape="increasing")':
        model = cosreg.Model(f"y ~ {term}", data, family="gaussian", cluster="g")
        curves = fit(model, chains=2, draws=300, tune=200).predict_draws(at).to_numpy()
        assert np.diff(curves).min() > 0
        sds.append(np.std(curves[..., 2] - curves[..., 0]))
    assert 0.9 < sds[1] / sds[0] < 3.2


def test_clusters_of_groups_widen_what_the_groups_of_one_cluster_share():
    data = DATA.assign(district=DATA["g"] // 4)
    data["y"] = data["levels"] + 1.5 * np.random.default_rng(1).normal(size=50)[data["district"]]
    model = cosreg.Model("y ~ x + (1 | g)", data, family="gaussian", cluster="district")
    assert sds(model)[0] == pytest.approx(data.groupby("district")["y"].mean().sem(), rel=0.12)


@pytest.mark.filterwarnings("ignore:The outcome never varies")
def test_a_level_without_events_keeps_its_wide_band():
    data = DATA[:600].assign(rare=lambda own: own["t"] % 75 == 0)
    data["y"] = np.random.default_rng(0).poisson(2, 600) * ~data["rare"]
    plain, robust = (
        cosreg.Model("y ~ rare", data, family="poisson", cluster=g) for g in (None, "g")
    )
    assert sds(robust, "gibbs")[1] == pytest.approx(sds(plain, "gibbs")[1], rel=0.3)


@pytest.mark.slow
def test_an_adaptive_smooth_of_time_finds_a_jump_and_not_the_streaks():
    for seed in range(3):
        data = table(seed)[:400]
        truth = 6.0 * (data["t"] >= 250)
        model = cosreg.Model(
            "y ~ s(t, adaptive=True)",
            data.assign(y=truth + data["streaks"]),
            family="gaussian",
            serial="t",
        )
        found = fit(model, chains=2, draws=300, tune=300).predict()
        assert truth.between(found["lower"], found["upper"]).mean() > 0.6
        assert found["estimate"][255] - found["estimate"][245] > 4
