"""Surfaces with factors, and the search that adds them."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_distribution, quantities
from cases import fit as sample

import cosreg
from cosreg.diagnostics import cross_validate
from cosreg.samplers import specification
from cosreg.samplers.specification import specification_of
from cosreg.sklearn import Regressor

QUICK = {"method": "vb", "seed": 1, "draws": 200, "chains": 1, "progressbar": False}


def table(seed=0, rows=600):
    rng = np.random.default_rng(seed)
    x, z, u = rng.random((3, rows))
    g, h = rng.choice(list("abc"), rows), rng.choice(list("pq"), rows)
    additive = np.sin(5 * x) + z**2 + 0.5 * (g == "b")
    columns = {"x": x, "z": z, "u": u, "g": g, "h": h, "noise": rng.normal(size=rows)}
    return pd.DataFrame(columns).assign(additive=additive)


def found(formula, data, **options):
    model = cosreg.Model(formula, data, interactions=True, **options)
    return specification_of(model).options["found"]


ALL = "y ~ s(x) + s(z) + u + g + h"
PLANTED = {
    "s(x, z, basis=6)": lambda d: 6 * (d.x - 0.5) * (d.z - 0.5),
    "s(x, g, basis=6)": lambda d: (d.g == "c") * np.cos(6 * d.x),
    "s(u, g, basis=0)": lambda d: 2 * (d.g == "a") * d.u,
    "s(z, u, basis=(6, 0))": lambda d: 2 * np.sin(6 * d.z) * d.u,
    "s(g, h)": lambda d: 1.0 * (d.g == "a") * (d.h == "p"),
}


@pytest.mark.parametrize("term", PLANTED)
def test_each_kind_is_found_and_its_printed_formula_fits_the_truth(term, tmp_path):
    data = table()
    truth = data.additive + PLANTED[term](data)
    data["y"] = truth + 0.3 * data.noise
    fit = cosreg.Model(ALL, data, interactions=True).fit(**QUICK)
    printed = str(fit).partition(": ")[0]
    assert printed == f"{ALL} + {term}"
    pd.testing.assert_frame_equal(cosreg.Model(printed, data).fit(**QUICK).predict(), fit.predict())
    assert np.std(fit.predict()["estimate"] - truth) < 0.1
    fit.save(tmp_path / "fit.nc")
    assert str(cosreg.load(tmp_path / "fit.nc")) == str(fit)
    label = term.partition(", basis")[0].removesuffix(")") + ")"
    assert np.isfinite(fit.effect(label)).all(axis=None)
    assert fit.plot(terms=label).axes


@pytest.mark.parametrize("options", [{"quantile": 0.9}, {"family": "gaussian"}])
def test_an_additive_truth_with_uneven_noise_seldom_gets_any(options):
    tables = (table(seed, 400) for seed in range(20))
    tables = (d.assign(y=d.additive + d.noise * (0.1 + 3 * d.x**3)) for d in tables)
    assert sum(bool(found(ALL, data, **options)) for data in tables) <= 2


def test_copies_of_rows_are_no_evidence():
    tables = (table(seed, 400).assign(w=1 + np.arange(400) % 3) for seed in range(10))
    tables = (d.assign(y=d.additive + 0.3 * d.noise) for d in tables)
    assert sum(bool(found(ALL, data, weights="w")) for data in tables) <= 1


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_trials_count_singly_even_in_a_table_of_four_cells(family):
    cells = pd.DataFrame({"a": [*"ppqq"], "b": [*"rsrs"], "y": [50, 50, 50, 150], "n": 200})
    assert found("y ~ a + b", cells, family=family, trials="n") == ("s(a, b)",)
    assert not found("y ~ a + b", cells.assign(y=[50, 52, 98, 103]), family=family, trials="n")


def test_what_clusters_share_is_no_interaction():
    data = table().assign(c=np.arange(600) // 15)
    data[["x", "z", "noise"]] = data[["x", "z", "noise"]].to_numpy()[data.c]
    data["y"] = data.noise + 0.3 * table().noise
    assert found("y ~ s(x, basis=3) + s(z, basis=3)", data, family="gaussian")
    assert not found("y ~ s(x, basis=3) + s(z, basis=3)", data, family="gaussian", cluster="c")


def test_an_interaction_in_the_spread_is_one_of_the_outer_levels_which_all_levels_share():
    data = table(rows=1500)
    data["y"] = data.additive + data.noise * (0.3 + 2 * data.z * (data.h == "p"))
    assert found(ALL, data) == ()
    fits = cosreg.fit_quantiles(ALL, data, [0.5, 0.9], interactions=True, **QUICK)
    assert all("s(z, h)" in fit.terms().index for fit in fits.values())


def test_pairs_that_are_joined_or_have_a_shape_are_left_alone():
    data = table()
    data["y"] = 3 * data.x + 6 * data.x * data.z + 0.3 * data.noise
    assert found("y ~ s(x) + s(z)", data) == ("s(x, z, basis=6)",)
    assert found("y ~ s(x, shape='increasing') + s(z)", data) == ()
    assert found("y ~ x * z + I(x**2)", data.assign(y=data.y + 9 * data.x**2 * data.z)) == ()


def test_weights_names_and_the_order_of_rows_make_no_difference():
    data = table().assign(w=1 + np.arange(600) % 2)
    data["y"] = data.additive + PLANTED["s(x, g, basis=6)"](data) + 0.3 * data.noise
    repeated = data.loc[data.index.repeat(data.w)].sort_values("y")
    assert found(ALL, data, weights="w") == found(ALL, repeated)
    odd = data.assign(g=data.g.map({"a": 3, "b": 1, "c": 2})).rename(columns={"x": "dose (mg)"})
    assert found("y ~ s(`dose (mg)`) + s(z) + C(g)", odd) == ("s(`dose (mg)`, C(g), basis=6)",)


def test_cross_validation_searches_again_in_each_fold(monkeypatch):
    data, seen, search = table(), [], specification.find_interactions
    data["y"] = data.additive + PLANTED["s(g, h)"](data) + 0.3 * data.noise
    model = cosreg.Model(ALL, data, interactions=True)

    def watched(design, frame, regression):
        seen.append((design.formula.text, len(frame)))
        return search(design, frame, regression)

    monkeypatch.setattr(specification, "find_interactions", watched)
    cross_validate(model, 3, **QUICK)
    assert seen == [(ALL, 400)] * 3


def test_an_estimator_without_a_formula_searches_and_takes_several_levels():
    data = table()
    X, y = data[["x", "g"]], PLANTED["s(x, g, basis=6)"](data) + 0.3 * data.noise
    fitted = Regressor(quantile=[0.9, 0.1], **QUICK).fit(X, y)
    assert fitted.formula_ == "y ~ s(x) + g + s(x, g, basis=6)"
    assert (y.to_numpy()[:, None] < fitted.predict(X)).mean(0) == pytest.approx(
        [0.9, 0.1], abs=0.03
    )
    assert fitted.score(X, y) > 0.3
    assert Regressor("s(.)", **QUICK).fit(X, y).formula_ == "y ~ s(x) + g"


def test_the_levels_labels_do_not_matter_and_a_rare_level_stays_near_the_common_curve():
    data = table()
    data["g"] = np.where(data.index < 4, "rare", data.g)
    data["y"] = np.sin(5 * data.x) + 0.3 * (data.g == "a") * data.x + 0.3 * data.noise
    grid = pd.DataFrame({"x": np.linspace(0.05, 0.95, 20), "g": "rare"})
    curves = [
        cosreg.Model("y ~ g + s(x, g)", data.replace(names), family="gaussian")
        .fit(**QUICK | {"draws": 4000})
        .predict(grid.replace(names))["estimate"]
        for names in ({}, {"rare": "a", "a": "z"})
    ]
    np.testing.assert_allclose(*curves, atol=0.015)
    assert np.std(curves[0] - np.sin(5 * grid.x)) < 0.12


def test_a_factor_needs_its_main_effect():
    data = table().rename(columns={"noise": "y"})
    with pytest.raises(cosreg.InputError, match=r"g \+ s\(x, g\)"):
        cosreg.Model("y ~ s(x, g)", data)
    with pytest.raises(cosreg.InputError, match="add x to the formula"):
        cosreg.Model("y ~ g + s(x, g, basis=0)", data)


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts():
    data = table(rows=200)
    data["y"] = data.additive + PLANTED["s(x, g, basis=6)"](data) + 0.3 * data.noise
    formula = "y ~ s(x, basis=8) + g + h + u + s(x, g, basis=4) + s(g, h) + s(u, h, basis=0)"
    model = cosreg.Model(formula, data, family="gaussian")
    assert_same_distribution(quantities(sample(model)), quantities(sample(model, "nuts")))
