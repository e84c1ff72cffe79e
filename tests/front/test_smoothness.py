"""Smoothness that follows the data: to a line, to nothing, to a jump, and by group."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import assert_same_distribution, fit, quantities, quick

import cosreg
from cosreg.models import additive_predictor
from cosreg.samplers import gibbs_steps

RNG = np.random.default_rng(27)
DATA = pd.DataFrame(RNG.random((300, 4)), columns=[*"abcd"]).assign(
    g=RNG.choice([*"pqr"], 300), team=np.arange(300) % 20, noise=RNG.normal(0, 0.3, 300)
)
# Noise that by chance follows no predictor, so that what is idle shows no sign at all.
POWERS = np.column_stack([DATA[name] ** k for name in "acd" for k in range(6)])
DATA["noise"] -= POWERS @ np.linalg.lstsq(POWERS, DATA["noise"])[0]
DATA["y"] = 2 * DATA["a"] + np.sin(6 * DATA["b"]) + 0.5 * (DATA["g"] == "q") + DATA["noise"]
STEP = 2.0 * (DATA["a"] > 0.4)
FORMULA = "y ~ s(a) + s(b) + s(c) + d + g"


def test_a_straight_effect_shrinks_to_its_line_unless_the_prior_is_stated():
    data = DATA.assign(y=2 * DATA["a"] + DATA["noise"])
    default, stated = (
        quick("y ~ s(a)", data, family="gaussian", priors=priors).terms()["edf"].iloc[0]
        for priors in (None, cosreg.Priors(gamma_rate=4))
    )
    assert default < 2.5 < stated


@pytest.mark.parametrize("select", [False, True])
@pytest.mark.parametrize("method", ["gibbs", "vb"])
def test_terms_say_what_matters_and_what_is_curved(select, method):
    result = quick(FORMULA, DATA, method, family="gaussian", select=select)
    terms = result.terms(linear=True)
    assert list(terms.index[terms["matters"]]) == ["s(a)", "s(b)", "g"]
    assert list(terms.index[terms["curved"].fillna(False)]) == ["s(b)"]
    assert terms.loc["s(a)", "verdict"] == "a clear effect, no sign of a curve"
    assert ("d" in result.terms().index) == select


def test_a_linear_terms_z_is_its_mean_over_its_sd():
    result = quick("y ~ a + d", DATA, family="gaussian")
    row, term = result.summary().loc["a"], result.terms(linear=True).loc["a"]
    assert term["effect_z"] == pytest.approx(row["mean"] / row["sd"], rel=0.01)
    assert term["size"] == pytest.approx(row["mean"] * DATA["a"].std(ddof=0), rel=0.01)


def test_selection_shrinks_idle_terms_whatever_their_units(tmp_path):
    data = DATA.assign(d=1e6 + 1e4 * DATA["d"])
    plain, chosen = (quick(FORMULA, data, family="gaussian", select=s) for s in (False, True))
    assert chosen.terms().loc["s(c)", "size"] < 0.7 * plain.terms().loc["s(c)", "size"]
    assert chosen.summary().loc["d", "sd"] < 0.8 * plain.summary().loc["d", "sd"]
    assert chosen.summary().loc["g[T.q]", "mean"] == pytest.approx(0.5, abs=0.12)
    chosen.save(tmp_path / "fit.nc")
    assert cosreg.load(tmp_path / "fit.nc").terms().equals(chosen.terms())


def test_a_wide_plot_shows_the_largest_effects_first():
    idle = pd.DataFrame(np.random.default_rng(0).random((300, 9))).add_prefix("x")
    formula = f"y ~ {' + '.join(idle)} + a + s(b)"
    figure = quick(formula, DATA.join(idle), "vb", family="gaussian").plot()
    assert [axes.get_xlabel() for axes in figure.axes[:2]] == ["b", "a"]


@pytest.mark.slow
def test_selection_agrees_with_nuts_on_the_graph():
    given = {"family": "gaussian", "select": True, "spread": "a"}
    model = cosreg.Model("y ~ a + d + g", DATA[:60], **given)
    with model.to_pymc():
        theirs = pm.sample(1500, chains=2, cores=1, random_seed=1, target_accept=0.95).posterior
    ours = fit(model, draws=3000, chains=2).idata.posterior
    assert_same_distribution(
        *({k: p["beta"].values[..., k] for k in range(7)} for p in (ours, theirs))
    )


@pytest.mark.parametrize("family", ["quantile", "gaussian"])
@pytest.mark.slow
def test_an_adaptive_smooth_follows_a_jump(family, tmp_path):
    data = DATA.assign(y=STEP + DATA["noise"])
    plain, adaptive = (
        quick(f"y ~ s(a, adaptive={on})", data, family=family) for on in (False, True)
    )
    errors = [np.std(result.predict()["estimate"] - STEP) for result in (plain, adaptive)]
    assert errors[1] < 0.6 * errors[0]
    assert list(adaptive.terms().index) == ["s(a)"]
    ends = adaptive.effect("s(a)", at=[0.37, 0.43])["estimate"]
    assert ends.iloc[1] - ends.iloc[0] == pytest.approx(2, abs=0.25)
    adaptive.save(tmp_path / "fit.nc")
    assert cosreg.load(tmp_path / "fit.nc").predict().equals(adaptive.predict())


def test_a_missed_jump_names_the_option():
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    data = {"x": x, "y": rng.normal(2.0 * (x > 0.6), 0.3)}
    with pytest.warns(cosreg.CosregWarning, match="adaptive=True"):
        cosreg.Model("y ~ s(x)", data, family="gaussian").fit("vb", seed=1, progressbar=False)


def test_group_curves_follow_each_group_and_new_ones_vary_as_they_do(tmp_path):
    bend = np.random.default_rng(1).normal(size=20)[DATA["team"]]
    truth = DATA["a"] + bend * np.cos(2 * np.pi * DATA["a"])
    data = DATA.assign(y=truth + DATA["noise"])
    result = quick("y ~ s(a) + (s(a) | team)", data, family="gaussian")
    assert np.std(result.predict()["estimate"] - truth) < 0.16
    assert list(result.terms().index) == ["s(a)", "(s(a) | team)"]
    rows = pd.DataFrame({"a": [0.25, 0.5], "team": 99})
    new = result.predict(rows, extrapolate="allow")
    width = (new["upper"] - new["lower"]).to_numpy()
    assert width[0] < width[1] / 2
    assert width[1] == pytest.approx(2 * 1.645 * bend.std(), rel=0.3)
    curves = result.effect("(s(a) | team)", at=[0.5])["estimate"]
    assert np.corrcoef(curves, -bend[:20])[0, 1] > 0.95
    result.save(tmp_path / "fit.nc")
    assert cosreg.load(tmp_path / "fit.nc").predict(rows, extrapolate="allow").equals(new)


@pytest.mark.slow
def test_group_curves_agree_with_nuts():
    model = cosreg.Model("y ~ a + (s(a, basis=2) | team)", DATA[:100], family="gaussian")
    ours, theirs = fit(model, chains=2, draws=3000), fit(model, "nuts", chains=2)
    assert_same_distribution(quantities(ours), quantities(theirs))


@pytest.mark.slow
def test_all_three_serve_in_a_model_of_ones_own():
    data = DATA.assign(y=STEP + DATA["noise"])[:100]
    with pm.Model() as model:
        formula = "s(a, basis=4, adaptive=True) + d + (s(b, basis=1) | g)"
        pm.Normal("y", additive_predictor("f", formula, data, select=True), 0.3, observed=data["y"])
        step = gibbs_steps(model)
        found = pm.sample(100, tune=200, chains=1, step=step, random_seed=1, progressbar=False)
    assert np.std(found.posterior["f"].mean(["chain", "draw"]) - STEP[:100].to_numpy()) < 0.2


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ('y ~ s(a, adaptive=True, shape="increasing")', {}, "undo the shape"),
        ("y ~ (s(a, periodic=True) | team)", {}, "no option but basis"),
        ("y ~ a", {"select": True, "priors": cosreg.Priors(beta_cov=1)}, "select gives"),
        ("y ~ a", {"select": "yes"}, "select"),
    ],
)
def test_contradictions_are_refused(formula, options, message):
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model(formula, DATA, **options)


def test_variational_bayes_refuses_local_scales():
    with pytest.raises(cosreg.InputError, match=r'local scales.*method="gibbs"'):
        cosreg.Model("y ~ s(a, adaptive=True)", DATA).fit("vb")
