import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cosreg
from cosreg.sklearn import Regressor

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")

QUICK = {"family": "gaussian", "method": "vb", "draws": 50, "chains": 1}
EXCUSED = {
    "check_sample_weight_equivalence_on_dense_data": "It asks for seven equal digits, which means "
    "of random draws do not have; and it has more columns than rows."
}


# The checks' tables have ten columns, and lines in them are five times as quick as smooths.
@parametrize_with_checks([Regressor(".", **QUICK)], expected_failed_checks=lambda _: EXCUSED)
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
