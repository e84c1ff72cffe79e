"""Counts, rates, proportions and offsets, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from cases import counts, quick, wave
from scipy import optimize, special, stats

import cosreg
from cosreg.command import main
from cosreg.diagnostics import cross_validate
from cosreg.models import set_data

DATA = counts()
RATE = " + offset(log(exposure))"
CASES = {
    "poisson": ("count ~ s(x)" + RATE, {"family": "poisson"}),
    "negative_binomial": ("wide ~ s(x)" + RATE, {"family": "negative_binomial"}),
    "binomial": ("successes ~ s(x)", {"family": "logit", "trials": "trials"}),
}
LIKELIHOODS = {
    "poisson": lambda eta, _: stats.poisson.logpmf(DATA["count"], DATA["exposure"] * np.exp(eta)),
    "negative_binomial": lambda eta, log_alpha: stats.nbinom.logpmf(
        DATA["wide"], np.exp(log_alpha), special.expit(log_alpha - eta - np.log(DATA["exposure"]))
    ),
    "binomial": lambda eta, _: stats.binom.logpmf(
        DATA["successes"], DATA["trials"], special.expit(eta)
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_linear_fit_is_near_the_maximum_of_scipys_likelihood(case):
    formula, options = CASES[case]
    found = quick(formula.replace("s(x)", "sin(6 * x)"), DATA, **options).summary()[:2]
    best = optimize.minimize(
        lambda p: -LIKELIHOODS[case](p[0] + p[1] * np.sin(6 * DATA["x"]), p[2]).sum(),
        [0 if case == "binomial" else -7, 0, 0],
    )
    assert (np.abs(found["mean"] - best.x[:2]) < 0.25 * found["sd"]).all()


@pytest.mark.parametrize("case", CASES)
def test_new_observations_are_counts_and_survive_saving(case, tmp_path):
    formula, options = CASES[case]
    found, new = quick(formula, DATA, **options), counts(300, seed=1)
    bands = found.predict(new, kind="observation", extrapolate="allow")
    y = new[formula.split()[0]]
    assert (bands[["lower", "upper"]] % 1 == 0).all(axis=None)
    assert 0.87 < y.between(bands["lower"], bands["upper"]).mean() < 0.99
    assert bands["estimate"].sum() == pytest.approx(y.sum(), rel=0.2)
    found.save(tmp_path / "fit.nc")
    again = cosreg.load(tmp_path / "fit.nc").predict(new, kind="observation", extrapolate="allow")
    pd.testing.assert_frame_equal(again, bands)
    held_out = cross_validate(found.model, 4, method="vb", seed=1)
    loo = found.loo()
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert held_out.loss == pytest.approx(-elpd / len(DATA), rel=0.04)


def test_the_unit_of_exposure_changes_nothing():
    formula, options = CASES["poisson"]
    tables = DATA, DATA.assign(exposure=1e9 * DATA["exposure"])
    one, other = (quick(formula, table, "vb", **options).predict() for table in tables)
    np.testing.assert_allclose(one, other, rtol=0.01)


@pytest.mark.parametrize(
    ("terms", "method", "options"),
    [
        ("sin(6 * x)", "exact", {"family": "gaussian", "priors": cosreg.NormalGamma(0, 0.1, 1, 1)}),
        ("s(x)", "vb", {"family": "student"}),
        ("s(x) + (1 | g)", "vb", {"quantile": 0.7}),
    ],
)
def test_for_noise_around_eta_an_offset_is_a_shift_of_y(terms, method, options):
    data = wave().assign(known=np.arange(200) % 7 * 64.0)
    shifted = data.assign(y=data["y"] + data["known"])
    found = quick(f"y ~ {terms} + offset(known)", shifted, method, **options).predict()
    plain = quick(f"y ~ {terms}", data, method, **options).predict()
    np.testing.assert_allclose(found.sub(data["known"], axis=0), plain, atol=0.02)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(3))
def test_allowing_for_dependence_that_is_absent_changes_little(case, seed):
    (formula, options), data = CASES[case], counts(seed=seed)
    plain = quick(formula, data, "vb", **options).predict()
    found = quick(formula, data, "vb", serial=np.arange(200), **options).predict()
    assert np.abs(np.log(found / plain)).mean(axis=None) < 0.15


@pytest.mark.parametrize(
    ("case", "column", "value", "message"),
    [
        ("poisson", "count", -1, "negative, but row 7"),
        ("negative_binomial", "wide", 1.5, "whole.*row 7"),
        ("poisson", "exposure", 0, "not finite.*row 7"),
        ("binomial", "successes", 99, "exceed the trials, but row 7"),
        ("binomial", "trials", 2.5, "whole and positive, but row 7"),
    ],
)
def test_an_impossible_row_is_named(case, column, value, message):
    data = DATA.astype({column: float})
    data.loc[7, column] = value
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model(CASES[case][0], data, **CASES[case][1])


def test_likely_slips_name_the_way_out():
    with pytest.raises(cosreg.InputError, match=r"offset\(log\(exposure\)\)"):
        cosreg.Model("count ~ x + offset(exposure)", DATA, family="poisson")
    with pytest.raises(cosreg.InputError, match="'logit'"):
        cosreg.Model("event ~ x", DATA, family="binomial")
    model = cosreg.Model("successes ~ x", DATA, family="logit", trials=DATA["trials"])
    with pytest.raises(cosreg.InputError, match="column's name"):
        set_data(DATA[:5], model.to_pymc())


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("kept", "message"), [("", "Every row"), ("ab", "where g = c")])
def test_no_events_warns(case, kept, message):
    formula, options = CASES[case]
    response = formula.split()[0]
    data = DATA.assign(**{response: DATA[response] * DATA["g"].isin(list(kept))})
    with pytest.warns(cosreg.CosregWarning, match=message):
        quick(f"{formula} + g", data, **options)


def test_the_command_fits_and_predicts_proportions(tmp_path, capsys):
    table, saved = str(tmp_path / "counts.csv"), str(tmp_path / "fit.nc")
    DATA.to_csv(table, index=False)
    options = ["--family", "logit", "--trials", "trials", "--method", "vb", "--seed", "1", "--out"]
    main(["fit", table, "successes ~ s(x)", *options, saved])
    capsys.readouterr()
    main(["predict", saved, table])
    rows = np.loadtxt(capsys.readouterr().out.splitlines(), delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows[:, 1], special.expit(np.sin(6 * rows[:, 0])), atol=0.1)
