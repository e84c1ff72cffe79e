import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import quick
from joint import small_model

import cosreg
from cosreg.models import set_data
from cosreg.models.graphs.graph import build_graph
from cosreg.samplers import gibbs_steps
from cosreg.samplers.specification import specification_of
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.variational.approximation import Approximation

COVARIANCE = np.array([[4.0, -0.6], [-0.6, 0.25]])


def growth(groups=150, seed=0):
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal([0, 0], COVARIANCE, groups)
    g, x = np.repeat(np.arange(groups), 8), rng.uniform(0, 10, 8 * groups)
    y = 1 + 0.5 * x + effects[g, 0] + effects[g, 1] * x + 0.3 * rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g, "a": g // 5, "b": g % 5}), effects


@pytest.mark.parametrize("method", ["gibbs", "vb"])
def test_slopes_are_reported_per_unit_of_x_and_intercepts_at_zero(method, tmp_path):
    data, effects = growth()
    fit = quick("y ~ x + (x | g)", data, method, family="gaussian")
    found = fit.summary()["mean"][["sd(1 | g)", "sd(x | g)", "corr(1, x | g)"]]
    expected = [*effects.std(axis=0), np.corrcoef(effects.T)[0, 1]]
    np.testing.assert_allclose(found, expected, rtol=0.05)
    for label, truth in zip(["(1 | g)", "(x | g)"], effects.T, strict=True):
        assert np.std(fit.effect(label)["estimate"] - truth) < 0.17 * truth.std()

    new = pd.DataFrame({"x": [0.0, 3.0, 10.0], "g": -1})
    with pytest.warns(cosreg.CosregWarning, match="not seen"):
        band = fit.predict(new)
    lines = np.column_stack([np.ones(3), new["x"]])
    spread = np.std(effects @ lines.T, axis=0)
    np.testing.assert_allclose((band["upper"] - band["lower"]) / 3.29, spread, rtol=0.15)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        cosreg.load(tmp_path / "fit.nc").predict(new, extrapolate="allow"), band
    )


@pytest.mark.parametrize(("bar", "origin"), [("|", 2000), ("||", 0)])
def test_the_units_of_x_make_no_difference(bar, origin):
    data = growth(12)[0]
    tables = data, data.assign(x=origin + 1000 * data["x"])
    one, other = (quick(f"y ~ x + (x {bar} g)", t, "vb", family="gaussian") for t in tables)
    np.testing.assert_allclose(one.predict(), other.predict(), atol=1e-3)


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("(1 + x | g)", ["(1 | g)", "(x | g)"]),
        ("(0 + x | g) + (1 | g)", ["(x | g)", "(1 | g)"]),
        ("(log(x) - 1 | g)", ["(log(x) | g)"]),
        ("(x || a/b)", ["(1 | a)", "(x | a)", "(1 | a:b)", "(x | a:b)"]),
        ("(1 | a) + (1 | g)", ["(1 | a)", "(1 | g)"]),
        ("(C(b) | a)", ["(1 | a)", *(f"(b[{k}] | a)" for k in range(1, 5))]),
    ],
)
def test_each_form_has_its_terms_and_none_of_them_is_dense(terms, labels):
    model = cosreg.Model(f"y ~ x + {terms}", growth(20)[0], family="gaussian")
    regression = specification_of(model).regression
    assert [term.label for term in regression.terms] == labels
    assert lay_out(regression).cells.dense == 2


def test_an_inner_group_is_known_only_within_its_outer_one():
    data = growth(20)[0].query("g != 7")
    nested = quick("y ~ x + (1 | a/b)", data, "vb", family="gaussian")
    coded = quick("y ~ x + (1 | a) + (1 | g)", data, "vb", family="gaussian")
    np.testing.assert_allclose(nested.predict(), coded.predict(), atol=1e-6)
    assert list(nested.effect("(1 | a:b)").index[6:8]) == ["1:1", "1:3"]
    with pytest.warns(cosreg.CosregWarning, match="'a:b' that was not seen.*1:2"):
        nested.predict(pd.DataFrame({"x": [1.0], "a": 1, "b": 2}))
    assert len(nested.plot().axes) == 2


def test_no_sweep_lowers_the_bound():
    model = cosreg.Model("y ~ x + (x | a/b)", growth(30)[0], family="student")
    q = Approximation(lay_out(specification_of(model).regression), 0.5)
    assert np.diff([q.sweep() for _ in range(25)]).min() > -1e-8


def test_renaming_the_terms_as_nuts_does_keeps_their_regressions():
    regression = specification_of(small_model("y ~ (x + z | g)", 30, family="gaussian")).regression
    renamed = regression.with_terms(lambda term: term.renamed(str.upper))
    assert set(build_graph(renamed).named_vars) >= {"phi_G_Z_on_G", "phi_G_Z_on_G_X", "phi_G_X"}


def test_crossed_correlations_are_fitted_by_vb_as_by_the_sampler():
    data = growth(20)[0].assign(site=np.arange(160) % 7)
    model = cosreg.Model("y ~ x + (x | g) + (x | site)", data, family="gaussian")
    near, exact = (model.fit(method, seed=1).predict() for method in ("vb", "gibbs"))
    assert np.abs((near.estimate - exact.estimate) / (exact.upper - exact.lower)).max() < 0.15


def test_the_graph_draws_correlated_effects_for_new_groups():
    graph = cosreg.Model("y ~ x + (x | g)", growth(12)[0], family="gaussian").to_pymc(latent=False)
    taken = {value.name for step in gibbs_steps(graph) for value in step.vars}
    assert taken
    assert not any(name.startswith(("tau2_g", "phi_g")) for name in taken)
    set_data(pd.DataFrame({"x": 1.0, "g": np.arange(5, 2012)}), graph, extrapolate="allow")
    fixed = pm.do(graph, {"phi_g_x": 0.5, "tau2_g": 4.0, "tau2_g_x": 1.0})
    new = pm.draw(
        [fixed["alpha_g_new"], fixed["alpha_g_x_new"]], random_seed=0, mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(np.cov(new), [[4, 2], [2, 2]], rtol=0.12)
