"""Quantile residuals, and the warning of overdispersion."""

from dataclasses import replace

import numpy as np
import pytest
from cases import counts, fit, quick, wave
from scipy import stats

import cosreg
from cosreg.diagnostics import check_residuals
from cosreg.diagnostics.problems.dispersion import dispersion_problem
from cosreg.diagnostics.residuals import quantile_residuals
from cosreg.samplers.posterior import posterior_of
from cosreg.samplers.specification import specification_of

RIGHT = {
    "gaussian": ("y", {}),
    "student": ("y", {"df": 30}),
    "probit": ("event", {}),
    "logit": ("successes", {"trials": "trials"}),
    "poisson": ("count", {}),
    "negative_binomial": ("wide", {}),
}


@pytest.mark.parametrize("family", RIGHT)
def test_the_right_model_leaves_standard_normal_residuals(family):
    response, options = RIGHT[family]
    own, new = (wave(400, seed) if response == "y" else counts(400, seed) for seed in (0, 1))
    offset = " + offset(log(exposure))" if response in ("count", "wide") else ""
    found = quick(f"{response} ~ s(x){offset}", own, family=family, **options)
    for data in None, new:
        table = check_residuals(found, data).table
        assert table.loc["x", "rows"].sum() == 400
        assert table["p_value"].min() > 0.002
        assert abs(table.loc[("all", "all"), "sd"] - 1) < 0.13


def test_a_fitted_row_is_left_out_of_its_own_prediction():
    data, prior = wave(25), cosreg.NormalGamma(0, 0.01, 1, 1)
    options = {"family": "gaussian", "priors": prior}
    posterior = posterior_of(quick("y ~ x", data, "exact", **options))
    found = quantile_residuals(posterior, posterior.regression)
    row = int(np.abs(found).argmax())
    rest = quick("y ~ x", data.drop(row), "exact", **options)
    centre, _, upper = rest.predict(data[row : row + 1], kind="observation").iloc[0]
    t = stats.t(rest.parameters.d)
    exact = stats.norm.ppf(t.cdf((data["y"][row] - centre) / (upper - centre) * t.ppf(0.95)))
    assert found[row] == pytest.approx(exact, abs=0.08)


def test_a_missing_curve_shows_in_its_bins_and_in_the_plot():
    with pytest.warns(cosreg.CosregWarning, match=r"follow a curve along x.*s\(x\)"):
        check = check_residuals(quick("y ~ x + g", wave(400), family="gaussian"))
    assert (
        check.table.loc["x", "p_value"].iloc[1:3].max()
        < 1e-3
        < check.table.loc["g", "p_value"].min()
    )
    assert len(check.plot().axes) == 1 + 4 + 3


def test_what_has_no_residuals_is_refused():
    with pytest.raises(cosreg.InputError, match="check_quantile"):
        check_residuals(quick("y ~ z", wave(40), "vb", scale=1))
    found = quick("count ~ s(x) + offset(log(exposure))", counts(), family="poisson")
    with pytest.raises(cosreg.InputError, match="negative, but row 0"):
        check_residuals(found, counts().assign(count=-1))


@pytest.mark.parametrize(
    ("formula", "options", "remedy"),
    [
        ("wide ~ s(x) + offset(log(exposure))", {"family": "poisson"}, "negative_binomial"),
        ("clumped ~ s(x)", {"family": "logit", "trials": "trials"}, r"\(1 \| row\)"),
    ],
)
@pytest.mark.filterwarnings("ignore:There are too many zeros")
def test_overdispersion_warns_and_a_term_for_each_row_cures_it(formula, options, remedy):
    data = counts().assign(row=range(200))
    with pytest.warns(cosreg.CosregWarning, match=f"overdispersed.*{remedy}"):
        wrong = quick(formula, data, **options)
    assert check_residuals(wrong).table["sd"].iloc[0] > 1.2
    quick(f"{formula} + (1 | row)", data, **options)
    fit(cosreg.Model(formula, data, cluster="row", **options), "vb")


@pytest.mark.parametrize(("rows", "mean"), [(15, 5), (100, 0.03), (1000, 0.01), (60, 0.4)])
@pytest.mark.slow
def test_few_or_sparse_poisson_counts_raise_few_false_alarms(rows, mean):
    regression = specification_of(
        cosreg.Model("count ~ 1", counts(rows), family="poisson")
    ).regression
    rng, alarms = np.random.default_rng(5), 0
    for _ in range(200):
        y = rng.poisson(mean, rows).astype(float)
        at = {"eta": np.full(rows, np.log(y.mean() + 1e-3)), "scale": np.ones(rows)}
        alarms += dispersion_problem(replace(regression, y=y), at, lambda: 1) is not None
    assert alarms <= 2


def test_bins_are_named_by_plain_numbers_and_by_a_lone_level():
    data = {
        "x": 44_001.0 + np.arange(40),
        "g": np.repeat(list("ABCDE"), 8),
        "y": np.random.default_rng(1).normal(size=40),
    }
    fitted = cosreg.Model("y ~ x + g", data, family="gaussian").fit(seed=1)
    table = check_residuals(fitted).table
    assert table.loc["x"].index[0] == "44001 to 44010"
    assert list(table.loc["g"].index) == ["A to B", "C", "D", "E"]
