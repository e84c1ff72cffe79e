"""sampling_weights=, against design-based estimates that are worked out directly."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import fit, quick

import cosreg
from cosreg.command import main
from cosreg.diagnostics import cross_validate


def survey():
    """High responses are sampled less often, so the weights matter."""
    rng = np.random.default_rng(0)
    x, unit = rng.normal(size=4000), np.arange(4000) // 50
    y = x + 0.5 * rng.normal(size=80)[unit] + (1 + 0.3 * x**2) * rng.normal(size=4000)
    chance = np.where(y > x, 0.15, 0.6)
    table = pd.DataFrame({"x": x, "y": y, "high": 1 * (y > 0), "unit": unit, "w": 600 / chance})
    return table[rng.random(4000) < chance].sample(frac=1, random_state=1)


DATA = survey()
DESIGN = np.c_[np.ones(len(DATA)), DATA["x"]]


@pytest.mark.parametrize("cluster", [None, "unit"])
@pytest.mark.parametrize(
    ("y", "family", "theirs"),
    [("y", "gaussian", sm.families.Gaussian()), ("high", "logit", sm.families.Binomial())],
)
def test_estimates_and_sds_are_the_design_based_ones(y, family, theirs, cluster):
    solved = sm.GLM(DATA[y].to_numpy(), DESIGN, theirs, var_weights=DATA["w"].to_numpy()).fit()
    weights = DATA["w"].to_numpy()[:, None]
    bread = np.linalg.inv(DESIGN.T @ (weights * theirs.variance(solved.mu)[:, None] * DESIGN))
    influence = pd.DataFrame(weights * solved.resid_response[:, None] * DESIGN @ bread, DATA.index)
    expected = np.linalg.norm(
        influence.groupby(DATA[cluster]).sum() if cluster else influence, axis=0
    )
    model = cosreg.Model(f"{y} ~ x", DATA, family=family, sampling_weights="w", cluster=cluster)
    found = fit(model, chains=2).summary()[:2]
    assert np.abs((found["mean"] - solved.params) / expected).max() < 0.2
    np.testing.assert_allclose(found["sd"], expected, rtol=0.1)


def test_a_quantile_is_the_populations_on_any_scale_of_the_weights(tmp_path):
    one, other = (quick("y ~ s(x)", DATA, "vb", sampling_weights=w) for w in ("w", DATA["w"] / 1e7))
    np.testing.assert_allclose(one.predict(), other.predict(), atol=1e-3)
    below = DATA["y"] < one.predict()["estimate"]
    assert np.average(below, weights=DATA["w"]) == pytest.approx(0.5, abs=0.02)
    assert below.mean() > 0.7
    one.save(tmp_path / "fit.nc")
    loaded = cosreg.load(tmp_path / "fit.nc")
    assert "with sampling weights" in str(loaded)
    np.testing.assert_allclose(loaded.average(DATA).table, one.average().table)


def test_counts_of_rows_may_go_with_them():
    data = DATA[:500].assign(copies=np.arange(500) % 3 + 1)
    counted, repeated = (
        quick("y ~ x", rows, "vb", family="gaussian", sampling_weights="w", weights=copies)
        for rows, copies in ((data, "copies"), (data.loc[data.index.repeat(data["copies"])], None))
    )
    np.testing.assert_allclose(counted.predict(data), repeated.predict(data), atol=0.02)


def test_folds_are_scored_by_the_weights():
    model = cosreg.Model("y ~ 1", DATA, family="gaussian", sampling_weights="w")
    found = cross_validate(model, shuffle=True, method="vb", draws=50, seed=1)
    assert found.loss == pytest.approx(np.cov(DATA["y"], aweights=DATA["w"]), rel=0.02)


def test_a_surveys_weights_are_told_from_counts():
    for weights in DATA["w"], DATA["w"] + 0.5:
        with pytest.warns(cosreg.CosregWarning, match="give them as sampling_weights="):
            cosreg.Model("y ~ x", DATA, weights=weights)
    tally = pd.MultiIndex.from_product([range(30), range(2), range(2)], names=[*"aby"]).to_frame()
    with warnings.catch_warnings(action="error"):
        cosreg.Model("y ~ a + b", tally, family="logit", weights=1000 + np.arange(120))
        cosreg.Model("y ~ x", DATA, weights="w", cluster="unit")


def test_the_command_takes_them_and_bad_ones_are_refused(tmp_path, capsys):
    DATA.to_csv(tmp_path / "survey.csv")
    main(
        ["fit", str(tmp_path / "survey.csv"), "y ~ x", "--sampling-weights", "w", "--method", "vb"]
    )
    assert "with sampling weights" in capsys.readouterr().out
    with pytest.raises(cosreg.InputError, match="sampling_weights must not be negative"):
        cosreg.Model("y ~ x", DATA, sampling_weights="x")
    with pytest.raises(cosreg.InputError, match="With sampling_weights there is no likelihood"):
        cosreg.Model("y ~ x", DATA, sampling_weights="w").to_pymc()
