"""Averages, contrasts and slopes, against arithmetic on the draws and against closed forms."""

import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import fit, quick
from scipy import stats
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

import cosreg
from cosreg.command import main
from cosreg.diagnostics import cross_validate
from cosreg.models import additive_predictor

RNG = np.random.default_rng(28)
DATA = pd.DataFrame(
    {
        "x": RNG.random(400),
        "z": RNG.normal(size=400),
        "g": RNG.choice([*"abc"], 400),
        "period": RNG.choice(["before", "after"], 400),
        "site": RNG.integers(25, size=400),
        "w": RNG.integers(1, 4, 400),
    }
)
DATA["y"] = np.sin(4 * DATA["x"]) + DATA["z"] / 2 + (DATA["g"] == "b") * DATA["x"]
DATA["y"] += RNG.normal(size=25)[DATA["site"]] / 2 + RNG.normal(0, 0.4, 400)
DATA = DATA.assign(event=DATA["y"] > 0.7, count=RNG.poisson(np.exp(DATA["y"])))
QUICK = {"draws": 500, "tune": 200, "chains": 2, "seed": 1, "progressbar": False}


@pytest.fixture(scope="module", params=["gaussian", "logit"])
def result(request):
    response = "y" if request.param == "gaussian" else "event"
    formula = f"{response} ~ s(x, by=g, basis=6) + z * period + offset(z / 9) + (1 | site)"
    return quick(formula, DATA, "vb", family=request.param, weights="w")


def averaged(result, **changes):
    draws = result.predict_draws(DATA.assign(**changes), extrapolate="allow").to_numpy()
    return np.average(draws, axis=-1, weights=DATA["w"])


def test_each_question_is_arithmetic_on_the_draws(result, monkeypatch):
    monkeypatch.setattr("cosreg.questions.cells._BLOCK", 150)
    np.testing.assert_allclose(result.average().draws[..., 0], averaged(result))
    a, c = (averaged(result, g=level) for level in "ac")
    np.testing.assert_allclose(result.contrast("g").draws.sel(g="c"), c - a, atol=1e-10)
    np.testing.assert_allclose(result.contrast("g", ratio=True).draws.sel(g="c"), c / a)
    low, high = (averaged(result, z=DATA["z"] + step) for step in (-1e-4, 1e-4))
    np.testing.assert_allclose(result.slope("z").draws[..., 0], (high - low) / 2e-4, rtol=1e-4)


def test_a_difference_in_differences_pairs_its_rows(result):
    found = result.contrast("z", [0, 1], by=["g", "period"])
    both = found.difference(period=("before", "after"))
    before, after = (found.draws.sel(period=when) for when in ("before", "after"))
    np.testing.assert_allclose(both.draws, after.to_numpy() - before.to_numpy())
    assert both.table.index.names == ["g", "z"]
    assert list(both.table) == ["estimate", "lower", "upper", "prob_positive"]


def test_the_difference_of_two_smooths_is_a_band(result):
    grid = DATA.iloc[[0] * 30].assign(x=np.linspace(0.1, 0.9, 30))
    plain, joint = (result.contrast("g", data=grid, by="x", simultaneous=s) for s in (False, True))
    assert (joint.table["upper"] >= plain.table["upper"]).all()
    assert (joint.table["upper"] > plain.table["upper"]).any()
    (axes,) = joint.plot().axes
    assert (axes.get_xlabel(), len(axes.collections)) == ("x", 2)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.contrast("w"), "does not use a column 'w'"),
        (lambda r: r.contrast("g", ["a", "q"]), "level 'q'"),
        (lambda r: r.contrast("z", [0, 99], extrapolate="raise"), "outside the fitted range"),
        (lambda r: r.contrast("z", [1]), "two or more"),
        (lambda r: r.contrast("z", [0, np.inf]), "two or more"),
        (lambda r: r.contrast("site", groups="typical"), "leave groups out"),
        (lambda r: r.slope("g"), "use contrast"),
        (lambda r: r.average(by=DATA["g"]), "a column's name"),
        (lambda r: r.average().difference(g=("a", "b")), "Ask with by="),
        (lambda r: r.average(by="w2"), "Pass the table as data"),
        (lambda r: r.average(DATA.assign(x=DATA["x"].where(DATA.index != 7))), "Row 7"),
        (lambda r: r.average(DATA[:0]), "no rows"),
        (lambda r: r.average(by="g").difference(g=("a", "q")), "no value 'q'"),
        (lambda r: r.average(by=["g", "x"]).difference(g=("a", "b")), "cannot be paired"),
    ],
)
def test_bad_questions_name_the_cause(result, ask, message):
    with pytest.raises(cosreg.InputError, match=message):
        ask(result)


def test_the_fitted_table_as_data_has_the_fitted_weights(result):
    pd.testing.assert_frame_equal(result.average(DATA).table, result.average().table)
    with pytest.warns(cosreg.CosregWarning, match="count equally"):
        result.average(DATA.drop(columns="w"))


@pytest.mark.slow
def test_a_slope_counts_a_jump_once():
    data = DATA.assign(y=2.0 * (DATA["x"] > 0.4) + DATA["z"] / 5)
    result = quick("y ~ s(x, adaptive=True)", data, family="gaussian")
    assert result.slope("x").table["estimate"].item() == pytest.approx(2, abs=0.5)
    slopes = result.effect("s(x)", at=np.sort(data["x"]), derivative=True)["estimate"]
    assert slopes.mean() == pytest.approx(2, abs=0.5)


def test_a_slope_is_exact_in_a_wide_column_and_refused_where_there_is_none():
    data = DATA.assign(size=np.exp(3 * DATA["z"]), root=DATA["site"] * 1.0)
    result = quick("y ~ log(size) + sqrt(root) + I(x // 0.5)", data, "vb", family="gaussian")
    exact = result.summary().loc["log(size)", "mean"] * np.mean(1 / data["size"])
    assert result.slope("size").table["estimate"].item() == pytest.approx(exact, rel=1e-3)
    for column, message in ("root", "no slope at root = 0"), ("x", "by steps"):
        with pytest.raises(cosreg.InputError, match=message):
            result.slope(column)
    with pytest.raises(cosreg.InputError, match=r"log\(size\) is not finite"):
        result.contrast("size", [0, 1], extrapolate="allow")


def test_an_empty_group_is_named(result):
    data = DATA.assign(g=pd.Categorical(DATA["g"])).query("g != 'c'")
    with pytest.warns(cosreg.CosregWarning, match="No row has g = 'c'"):
        assert len(result.average(data, by="g").table) == 2


@pytest.fixture(scope="module")
def levels():
    return cosreg.fit_quantiles("y ~ z + g", DATA, [0.1, 0.5, 0.6], method="vb", **QUICK)


def test_levels_have_their_true_dependence_and_their_own_posteriors(levels, tmp_path):
    draws = levels.slope("z").draws
    for p, q in (0.1, 0.5), (0.5, 0.6):
        found = np.corrcoef(*(draws.sel(quantile=level).to_numpy().ravel() for level in (p, q)))
        assert found[0, 1] == pytest.approx(np.sqrt(p * (1 - q) / (q * (1 - p))), abs=0.03)
    own = levels[0.5].idata.posterior["beta"].sel(term="z")
    np.testing.assert_allclose(np.sort(draws.sel(quantile=0.5), None), np.sort(own, None))
    gap = levels[0.6].predict_draws(DATA[:1]) - levels[0.5].predict_draws(DATA[:1])
    exact = levels.average(DATA[:1]).difference(quantile=(0.5, 0.6)).draws
    assert float(gap.std()) == pytest.approx(float(exact.std()), rel=0.15)
    levels.save(tmp_path / "fits.nc")
    assert cosreg.load(tmp_path / "fits.nc").slope("z").draws.equals(draws)


def test_the_population_is_the_normal_with_both_variances():
    result = quick("y ~ z + (z | site)", DATA, family="gaussian")
    rows, drawn = pd.DataFrame({"z": [0.0]}), result.idata.posterior
    typical = result.predict_draws(rows, groups="typical")[..., 0]
    np.testing.assert_allclose(typical, drawn["beta"].sel(term="Intercept"))
    sd = np.hypot(result.summary().loc["sd(1 | site)", "mean"], np.sqrt(drawn["sigma2"]).mean())
    centile = result.predict(rows, quantile=0.97, groups="population")["estimate"].item()
    assert centile == pytest.approx(float(typical.mean() + stats.norm.ppf(0.97) * sd), abs=0.01)
    score = result.z_scores(rows.assign(y=centile, site=99), extrapolate="allow").item()
    assert score == pytest.approx(1.88, abs=0.15)


def test_the_populations_count_has_the_lognormal_mean():
    result = quick("count ~ z + (1 | site)", DATA, "vb", family="negative_binomial")
    rows, tau2 = {"z": [0.5]}, result.idata.posterior["tau2_site"].to_numpy()
    typical, whole = (result.predict_draws(rows, groups=g) for g in ("typical", "population"))
    np.testing.assert_allclose(whole[..., 0], typical[..., 0] * np.exp(tau2 / 2), rtol=1e-5)
    new = result.predict_draws(rows, groups="population", kind="observation", seed=1)
    centile = result.predict(rows, groups="population", quantile=0.8)["estimate"].item()
    assert abs(centile - np.quantile(new, 0.8)) <= 1


def test_the_command_prints_what_python_gives(levels, tmp_path, capsys):
    levels.save(path := str(tmp_path / "fits.nc"))
    main(["contrast", path, "z", "-1", "1", "--by", "g", "--plot", str(tmp_path / "gap.png")])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(
        printed["upper"], levels.contrast("z", [-1, 1], by="g").table["upper"]
    )
    assert (tmp_path / "gap.png").stat().st_size
    main(["slope", path, "z"])
    assert capsys.readouterr().out.startswith("quantile,estimate")


def test_folds_may_be_given():
    model, given = (
        cosreg.Model("y ~ z + (1 | site)", DATA, family="gaussian"),
        QUICK | {"method": "vb"},
    )
    index = np.arange(400)
    pairs = [(index[index % 2 != k], index[index % 2 == k]) for k in range(2)]
    assert cross_validate(model, pairs, **given).loss == pytest.approx(
        cross_validate(model, 2, **given).loss
    )
    assert len(cross_validate(model, TimeSeriesSplit(2, test_size=50), **given).rows) == 100
    apart = cross_validate(model, GroupKFold(2), **given)
    assert apart.loss > cross_validate(model, KFold(2), **given).loss
    with pytest.raises(cosreg.InputError, match="both fits and tests row 0"):
        cross_validate(model, [(index, index[:5])], **given)


def test_a_predictor_in_ones_own_model_is_inspected_as_a_fit_is():
    formula = "s(x) + z + (1 | site)"
    own = fit(cosreg.Model(f"y ~ {formula}", DATA, family="gaussian"), draws=500, chains=2)
    with pm.Model() as model:
        additive_predictor("f", formula, DATA)
    drawn = own.idata.posterior
    names = {name: "{}_f{}{}".format(*name.partition("_")) for name in drawn.data_vars}
    idata = SimpleNamespace(posterior=xr.Dataset({names[k]: drawn[k] for k in names}))
    seen = cosreg.inspect_predictor("f", idata, model)
    pd.testing.assert_frame_equal(seen.effect("s(x)"), own.effect("s(x)"))
    np.testing.assert_allclose(seen.terms()["edf"], own.terms()["edf"], rtol=0.3)
    assert [axes.get_xlabel() for axes in seen.plot().axes] == ["x", "z", "site"]
    with pytest.raises(cosreg.InputError, match="It has 'f'"):
        cosreg.inspect_predictor("mu", idata, model)
