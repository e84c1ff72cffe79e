"""Unordered classes."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_distribution, fit, quantities
from statsmodels.api import MNLogit

import cosreg
from cosreg.samplers.gaussian.quadratic import sum_quadratic
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.sklearn import Classifier

CLASSES = {"family": "multinomial"}


def votes(rows=900, seed=0, curved=False):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=rows), rng.integers(8, size=rows)
    eta = np.c_[np.sin(2 * x) if curved else x, 0.7 * (g < 4) - 0.5, 0 * x]
    chosen = np.argmax(eta + rng.gumbel(size=eta.shape), axis=1)
    return pd.DataFrame(
        {"x": x, "g": g, "low": 1 * (g < 4), "y": np.array(["a", "b", "zero"])[chosen]}
    )


def test_differences_of_classes_are_the_log_odds_of_maximum_likelihood():
    data = votes()
    found = fit(cosreg.Model("y ~ x + low", data, **CLASSES))
    means = found.summary()["mean"].to_numpy().reshape(3, 3)
    peer = MNLogit(data["y"], data[["x", "low"]].assign(one=1)[["one", "x", "low"]]).fit(disp=0)
    assert np.abs((means[1:] - means[0] - peer.params.T) / peer.bse.T).max(axis=None) < 0.3
    np.testing.assert_allclose(means.sum(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(found.predict()["estimate"].unstack(), peer.predict(), atol=0.01)
    assert found.score(data)["log_loss"] == pytest.approx(-peer.llf / len(data), abs=1e-3)


@pytest.mark.parametrize(
    ("formula", "select"), [("y ~ s(x) + (1 | g)", False), ("y ~ x + low", True)]
)
def test_the_order_of_the_classes_changes_nothing(formula, select):
    data, found = votes(400, curved=True), []
    for order in ["a", "b", "zero"], ["zero", "a", "b"]:
        own = data.assign(y=pd.Categorical(data["y"], order))
        drawn = fit(cosreg.Model(formula, own, select=select, **CLASSES)).predict_draws(data[:4])
        found.append(
            {(k, i): drawn.sel({"class": k, "row": i}).to_numpy() for k in order for i in range(4)}
        )
    assert_same_distribution(*found)


def test_the_questions_have_a_row_for_each_class():
    data = votes()
    found = fit(cosreg.Model("y ~ x + (1 | g)", data, **CLASSES))
    shares = data["y"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(found.average().table["estimate"], shares, atol=0.01)
    np.testing.assert_allclose(found.average(data[:200], groups="population").draws.sum("y"), 1)
    drawn = [found.predict_draws(data.assign(x=x)).mean("row") for x in (0, 1)]
    np.testing.assert_allclose(found.contrast("x", [0, 1]).draws, drawn[1] - drawn[0], atol=1e-12)
    slopes = found.slope("x").table
    assert slopes.loc["a", "lower"] > 0 > slopes.loc["b", "upper"]
    with pytest.raises(cosreg.InputError, match="needs an order"):
        found.predict(quantile=0.5)


def test_the_sums_of_several_predictors_are_those_of_their_columns():
    data, rng = (
        votes(300).assign(t=lambda d: d.index // 9, h=lambda d: d.index % 3),
        np.random.default_rng(0),
    )
    model = cosreg.Model("y ~ s(x, basis=5) + ar(t) + (1 | g) + (1 | h)", data.round(0), **CLASSES)
    layout = lay_out(specification_of(model).regression)
    root = rng.normal(size=(3, 3, 300))
    precision = np.einsum("kri,lri->kli", root, root)
    sums, dense = sum_quadratic(layout, precision, root[0]), layout.cells.dense
    columns = np.array([layout.fitted(unit) for unit in np.eye(layout.cells.size)])
    gram = np.einsum("aki,kli,bli->ab", columns, precision, columns, optimize=True)
    np.testing.assert_allclose(sums.gram, np.tril(gram)[:, :dense], atol=1e-8)
    np.testing.assert_allclose(sums.diagonal, np.diag(gram)[dense:])
    _, later, earlier = layout.pattern
    np.testing.assert_allclose(sums.coupling, gram[dense + later, dense + earlier], atol=1e-8)
    np.testing.assert_allclose(sums.moment, np.einsum("aki,ki->a", columns, root[0]), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ s(x, basis=6)", "y ~ ar(g)"])
def test_the_sampler_agrees_with_nuts(formula):
    model = cosreg.Model(formula, votes(300, curved=True), **CLASSES)
    assert_same_distribution(*(quantities(fit(model, method)) for method in ("auto", "nuts")))


def test_a_misfit_of_any_class_is_told():
    data = votes(3000, curved=True)
    for names in {}, {"a": "z"}:
        with pytest.warns(cosreg.CosregWarning, match=r"lack s\(x\)"):
            cosreg.Model("y ~ x + low", data.replace(names), **CLASSES).fit("vb", progressbar=False)


def test_the_classifier_takes_any_number_of_classes_in_any_order():
    data = votes(600)
    y = pd.Categorical(data["y"], ["zero", "b", "a"])
    found = Classifier("x + low", method="vb").fit(data[["x", "low"]], y)
    chances = pd.DataFrame(found.predict_proba(data[["x", "low"]]), columns=found.classes_)
    np.testing.assert_allclose(
        chances.mean(), data["y"].value_counts(True)[found.classes_], atol=0.01
    )
    assert found.predict(pd.DataFrame({"x": [2.0], "low": 0})) == ["a"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("k ~ x", "No row of 'k' has the class 'c'"),
        ("y ~ offset(x)", "every class"),
        ("x ~ g", "2 to 100"),
    ],
)
def test_what_classes_cannot_have_is_refused(formula, message):
    data = votes(200).assign(k=lambda d: pd.Categorical(d["y"], ["a", "b", "c", "zero"]))
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model(formula, data, **CLASSES)
