import numpy as np
import pymc as pm
import pytest

import cosreg
from cosreg.diagnostics import compare_samplers
from cosreg.models import cosine_smooth


@pytest.mark.slow
def test_the_tuned_sweep_agrees_with_nuts_and_outmixes_the_textbook(mcycle):
    model = cosreg.Model("accel ~ s(times, basis=15)", mcycle, quantile=0.9)
    comparison = compare_samplers(model, chains=2, draws=600, seed=1)
    table = comparison.table
    assert table.loc[["gibbs", "nuts"], "gap_z"].max() < 4.5
    assert table.loc["gibbs", "ess_bulk"] > 20 * table.loc["textbook", "ess_bulk"]
    assert len(comparison.plot().axes) == 3


@pytest.mark.slow
def test_a_pymc_model_is_compared_on_all_its_free_variables():
    x = np.linspace(0, 1, 60)
    y = np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.3, 60)
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        pm.Normal("apart", [-3, 3], dims="side")
        pm.Normal("y", cosine_smooth("f", x, basis=5), 0.3, observed=y)
    comparison = compare_samplers(model, chains=2, draws=400, tune=300, seed=1)
    assert list(comparison.table.index) == ["steps", "nuts"]
    assert comparison.table["gap_z"].max() < 4.5
    assert len(comparison.quantities) == 2 * (2 + 5 + 2)
    right = comparison.quantities.xs("apart[right]", level="quantity")
    assert (abs(right["mean"] - 3) < 4 * right["mcse"]).all()


@pytest.mark.slow
def test_a_funnel_shows_its_divergences_and_a_deterministic_can_be_compared():
    with pm.Model() as model:
        narrow = pm.Normal("narrow", 0, pm.LogNormal("width", 0, 4), shape=3)
        pm.Deterministic("twice", 2 * narrow[0])
    comparison = compare_samplers(model, ["nuts"], chains=2, seed=1, var_names="twice")
    assert comparison.table.loc["nuts", "divergences"] > 0
    assert list(comparison.quantities.loc["nuts"].index) == ["twice"]


def test_var_names_chooses_the_quantities(mcycle):
    model = cosreg.Model("accel ~ s(times, basis=2)", mcycle, family="gaussian")
    names = ["theta_times", "Intercept", "s(times)"]
    comparison = compare_samplers(model, ["gibbs"], draws=50, seed=1, var_names=names)
    deciles = [f"s(times) at {k}0%" for k in range(1, 10)]
    expected = ["theta_times[1]", "theta_times[2]", "Intercept", *deciles]
    assert list(comparison.quantities.loc["gibbs"].index) == expected
    assert comparison.table.loc["gibbs", "divergences"] == 0
    for names, cause in (["gamma"], "'gamma_times'"), ([], "list of names"):
        with pytest.raises(cosreg.InputError, match=cause):
            compare_samplers(model, var_names=names)


def test_methods_that_cannot_serve_a_pymc_model_are_refused():
    with pm.Model() as model:
        pm.Poisson("count", 3)
    for method, cause in ("vb", "methods for a PyMC"), ("nuts", "discrete"), ("steps", '"steps"'):
        with pytest.raises(cosreg.InputError, match=cause):
            compare_samplers(model, [method])


def test_a_method_keeps_its_colour_in_any_order(mcycle):
    model = cosreg.Model("accel ~ times", mcycle, family="gaussian")

    def colours(methods):
        lines = compare_samplers(model, methods, draws=50, seed=1).plot().axes[1].lines
        return {method: line.get_color() for method, line in zip(methods, lines, strict=True)}

    first = colours(["vb", "gibbs"])
    assert first == colours(["gibbs", "vb"])
    assert first["vb"] != first["gibbs"]


def test_the_default_leaves_out_methods_that_cannot_fit_the_model():
    x, noise = np.random.default_rng(0).normal(size=(2, 120))
    data = {"x": x, "y": x + noise}
    model = cosreg.Model("y ~ x", data | {"y": data["y"] > 0}, family="logit")
    assert list(compare_samplers(model, draws=50, seed=1).table.index) == ["gibbs", "nuts", "vb"]
    with pytest.raises(cosreg.InputError, match="has no latents"):
        compare_samplers(model, ["gibbs", "textbook"])
