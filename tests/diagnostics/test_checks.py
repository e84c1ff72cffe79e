import numpy as np
import pytest
from cases import quick, wave
from scipy import stats

import cosreg
from cosreg.diagnostics import check_quantile, cross_validate
from cosreg.samplers.calibration.scale import smoothing_step
from cosreg.samplers.specification import specification_of


@pytest.mark.slow
def test_shares_expose_a_line_through_a_curve():
    def misses(formula):
        table = check_quantile(quick(formula, wave(600), quantile=0.8)).table
        assert table.loc[("all", "all"), "share"] == pytest.approx(0.8, abs=0.03)
        assert table.loc["x", "rows"].sum() == 600
        return (~table["share"].between(table["lower"], table["upper"])).sum()

    assert misses("y ~ s(x)") == 0
    assert misses("y ~ x") >= 3


def test_cross_validation_scores_each_fold_by_a_fit_without_it():
    data = wave()
    result = cross_validate(cosreg.Model("y ~ s(x)", data, quantile=0.8), 4, method="vb", seed=1)
    held = data.index % 4 == 2
    fit = cosreg.Model("y ~ s(x)", data[~held], quantile=0.8).fit("vb", seed=1)
    residual = data["y"][held] - fit.predict(data[held], extrapolate="allow")["estimate"]
    np.testing.assert_allclose(
        result.rows["loss"][held], np.maximum(0.8 * residual, -0.2 * residual)
    )
    assert result.loss == pytest.approx(result.rows["loss"].mean())


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9])
def test_the_calibrated_scale_is_the_variance_over_the_true_density(level):
    data = wave(20_000)
    sd = 0.2 + data["z"] + (data["g"] == "b")
    data["y"] = data["x"] + sd * np.random.default_rng(5).standard_normal(len(data))
    scale = specification_of(
        cosreg.Model("y ~ x + s(z) + g", data, quantile=level)
    ).regression.row_scale
    ratio = scale / (level * (1 - level) * sd / stats.norm.pdf(stats.norm.ppf(level)))
    assert np.median(ratio) == pytest.approx(1, abs=0.1)
    assert np.std(np.log(ratio)) < 0.25  # equal scales give 0.61; chance tempers one fit in ten


def test_the_loss_is_smoothed_less_where_the_noise_changes_its_shape():
    data, rng = wave(800), np.random.default_rng(1)
    turning = np.where(data["x"] < 0.5, 1, -1) * (rng.exponential(size=800) - np.log(2))
    models = [cosreg.Model("y ~ s(x)", table) for table in (data, data.assign(y=turning))]
    steady, changing = (
        smoothing_step(specification_of(model).assembled, specification_of(model).noise)
        for model in models
    )
    assert changing < 0.6 * steady


def test_rows_in_step_with_the_folds_are_noticed_and_can_be_shuffled():
    data = wave().assign(dose=np.arange(200) % 5, arm=list("vwxyz") * 40)
    options = {"method": "vb", "seed": 1}
    with pytest.warns(cosreg.CosregWarning, match="in step with the folds"):
        cross_validate(cosreg.Model("y ~ dose", data, family="gaussian"), **options)
    model = cosreg.Model("y ~ arm", data, family="gaussian")
    with pytest.raises(cosreg.InputError, match="shuffle=True"):
        cross_validate(model, **options)
    one, again = (cross_validate(model, shuffle=True, **options).rows for _ in range(2))
    assert one.equals(again)
    assert one["fold"].value_counts().tolist() == [40] * 5


@pytest.mark.parametrize(
    ("family", "name"),
    [("quantile", "pinball loss"), ("gaussian", "squared error"), ("probit", "log loss")],
)
def test_cross_validation_names_its_loss(family, name):
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    data = {"x": x, "y": x + noise > 0 if family == "probit" else x + noise}
    found = cross_validate(cosreg.Model("y ~ x", data, family=family), 2, method="vb", seed=1)
    assert f": {name} {found.loss:.5g} ± " in repr(found)
