import pickle
import subprocess
import sys
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import d2_pinball_score, d2_tweedie_score, r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cosreg
from cosreg.sklearn import Classifier, Regressor

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")

QUICK = {"family": "gaussian", "method": "vb", "draws": 50, "chains": 1}
EXCUSED = {
    "check_sample_weight_equivalence_on_dense_data": "It asks for seven equal digits, which means "
    "of random draws do not have; and it has more columns than rows."
}


# The checks' tables have ten columns, and lines in them are five times as quick as smooths.
@parametrize_with_checks(
    [Regressor(".", **QUICK), *(Classifier(".", **QUICK | {"family": k}) for k in ("logit", None))],
    expected_failed_checks=lambda _: EXCUSED,
)
def test_the_estimator_checks(estimator, check):
    check(estimator)


def table():
    rng = np.random.default_rng(2)
    x, g = rng.uniform(size=150), rng.choice(["a", "b"], 150)
    X = pd.DataFrame({"dose (mg)": x, "g": g, "y": rng.integers(2, size=150), "same": 1.0})
    return X.assign(other=1 - X["y"]), np.sin(6 * x) + (g == "b") + rng.normal(0, 0.1, 150)


def test_a_frame_gives_the_models_own_fit_and_survives_cloning_and_pickling():
    X, y = table()
    fitted = clone(Regressor(**QUICK)).fit(X, y)
    assert fitted.formula_ == "y_ ~ s(`dose (mg)`) + g + y"
    model = cosreg.Model(fitted.formula_, X.assign(y_=y), family="gaussian")
    expected = model.fit("vb", draws=50, chains=1, seed=0).predict(X)["estimate"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(X), expected)


def test_a_weight_counts_as_so_many_rows():
    (X, y), counts = table(), np.arange(150) % 3
    X, y, regressor = X[["g"]], y + counts, Regressor(**QUICK | {"draws": 2000})
    weighted = regressor.fit(X, y, sample_weight=counts).predict(X)
    repeated = regressor.fit(X.loc[X.index.repeat(counts)], y.repeat(counts)).predict(X)
    np.testing.assert_allclose(weighted, repeated, atol=0.01)


def test_pipelines_and_searches_take_arrays():
    X, y = table()
    X = np.column_stack([X["dose (mg)"], X["g"] == "b"])
    pipeline = make_pipeline(StandardScaler(), Regressor(**QUICK))
    assert cross_val_score(pipeline, X, y, cv=2).min() > 0.9
    grid = {"regressor__formula": ["x0 + x1", "y ~ s(x0) + x1"], "regressor__seed": [3]}
    assert GridSearchCV(pipeline, grid, cv=2, refit=False).fit(X, y).best_index_ == 1


@pytest.mark.parametrize(
    ("regressor", "message"),
    [
        (Regressor(famly="gaussian"), "Did you mean 'family'"),
        (Regressor("log(out) ~ g"), "TransformedTargetRegressor"),
        (Regressor("y ~ g"), "X holds the response"),
    ],
)
def test_a_slip_is_named(regressor, message):
    with pytest.raises(cosreg.InputError, match=message):
        regressor.fit(*table())


def test_cosreg_does_not_import_it():
    script = "import sys, cosreg; assert 'sklearn' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_options_are_attributes():
    regressor = Regressor(quantile=0.1)
    regressor.quantile, regressor.seed = 0.9, 3
    assert clone(regressor).get_params() == {"formula": None, "quantile": 0.9, "seed": 3}
    with pytest.raises(ValueError, match="Did you mean 'quantile'"):
        regressor.set_params(quantil=0.5)


def test_columns_are_read_as_a_model_reads_them():
    X, y = table()
    dose = X["dose (mg)"].map(Decimal)
    X = {"dose": dose, "day": pd.date_range("2024", periods=150)}
    events = pd.Categorical(np.where(y > 0.5, "high", "low"), ["low", "high"])
    fitted = Regressor(**QUICK | {"family": "logit"}).fit(X, events, sample_weight=2)
    assert fitted.formula_ == "y ~ s(dose) + s(day)"
    assert np.corrcoef(fitted.predict(X), y)[0, 1] > 0.5
    assert fitted.score(X, events) == pytest.approx(r2_score(y > 0.5, fitted.predict(X)))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"family": "quantile", "quantile": 0.9}, partial(d2_pinball_score, alpha=0.9)),
        ({"family": "poisson"}, partial(d2_tweedie_score, power=1)),
        ({"family": "logit", "trials": "n"}, r2_score),
    ],
)
def test_the_score_suits_the_family(options, expected):
    X, y = table()
    X, y = X.assign(n=20), np.round(np.exp(y))
    fitted = Regressor("g", **QUICK | options).fit(X, y)
    assert fitted.score(X, y) == pytest.approx(expected(y, fitted.predict(X)))


def test_a_censored_row_is_scored_as_a_limit():
    X, y = table()
    X, y = X.assign(side=np.where(y > 1, "right", "none")), np.minimum(y, 1)
    options = {"family": "gaussian", "censored": "side", "draws": 50, "tune": 50, "chains": 1}
    fitted = Regressor("g", **options).fit(X, y)
    assert fitted.score(X[y == 1], y[y == 1] - 9) == pytest.approx(0, abs=1e-3)
