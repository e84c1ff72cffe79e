"""A new term needs only its columns, and a half-defined term or family is an error."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import quick, wave
from hinges import Hinges, hinge_terms

from cosreg import InputError, Model
from cosreg.models.families import FAMILIES
from cosreg.models.families.gaussian import Gaussian
from cosreg.models.likelihood.family import Family
from cosreg.models.terms.base import BUILDERS, Term, spelled
from cosreg.models.terms.group import Group
from cosreg.models.terms.shaped import Shaped
from cosreg.models.terms.smooth import Smooth


@pytest.fixture(autouse=True)
def registries():
    before = dict(BUILDERS), dict(FAMILIES)
    yield
    for registry, entries in zip((BUILDERS, FAMILIES), before, strict=True):
        registry.clear()
        registry.update(entries)


def vee(z):
    return 4 * np.abs(z - 0.5)


def truth(table):
    return np.sin(6 * table["x"]) + vee(table["z"]) + table["g"].map({"a": -1, "b": 0, "c": 1})


@pytest.mark.parametrize("family", ["gaussian", "quantile"])
@pytest.mark.parametrize("method", ["gibbs", "vb"])
def test_a_term_of_dense_columns_is_fitted_beside_the_others(method, family, tmp_path):
    spelled("hinges", "pieces")(hinge_terms)
    data, new = wave(500, noise=0.1), wave(100, seed=1)
    data["y"] += truth(data) - np.sin(6 * data["x"])
    fit = quick("y ~ s(x) + hinges(z, pieces=4) + (1 | g)", data, method, family=family)
    assert "hinges(z)" in repr(fit.model)
    assert np.abs(fit.predict(new, extrapolate="allow")["estimate"] - truth(new)).max() < 0.15

    at = np.array([0.1, 0.4, 0.6, 0.9])
    effect = fit.effect("hinges(z)", at)["estimate"]
    np.testing.assert_allclose(effect, vee(at) - vee(data["z"]).mean(), atol=0.06)
    slope = fit.effect("hinges(z)", at, derivative=True)["estimate"]
    np.testing.assert_allclose(slope, [-4, -4, 4, 4], atol=0.5)

    (panel,) = (axes for axes in fit.plot().axes if axes.get_xlabel() == "z")
    z, curve = max(panel.lines, key=lambda line: len(line.get_xdata())).get_data()
    assert np.ptp(curve - vee(z)) < 0.2

    with pytest.raises(InputError, match="cannot be saved.*Hinges"):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("hinges(z, piece=3)", "mean .pieces"),
        ("hinges(g)", "numbers"),
        ("hinges(c)", "constant"),
    ],
)
def test_a_new_term_refuses_what_a_smooth_would(call, message):
    spelled("hinges", "pieces")(hinge_terms)
    with pytest.raises(InputError, match=message):
        Model(f"y ~ {call}", wave().assign(c=1.0))


def test_a_new_term_of_steps_has_a_range_and_no_slope_and_may_be_straight():
    class Steps(Hinges):
        has_slope = Term.has_slope

        def basis(self, inputs):
            return 1.0 * (super().basis(inputs) > 0)

    spelled("steps")(lambda *given: [replace(hinge_terms(*given, Steps)[0], line="z")])
    fit = quick("y ~ steps(z)", wave(400).eval("y = y - sin(6 * x) + 4 * z"), family="gaussian")
    assert fit.terms()["verdict"].item() == "a clear effect, no sign of a curve"
    with pytest.raises(InputError, match="outside the range"):
        fit.predict(pd.DataFrame({"z": [9.0]}), extrapolate="raise")
    for ask in (fit.slope, partial(fit.effect, derivative=True)):
        with pytest.raises(InputError, match="by steps"):
            ask("z")


def test_an_unregistered_term_is_refused():
    with pytest.raises(InputError, match="hinges"):
        Model("y ~ hinges(z)", wave())


def test_a_term_without_a_basis_is_refused():
    @dataclass(frozen=True, kw_only=True)
    class Bare(Term):
        knots: tuple[float, ...]
        orders = Hinges.orders

    spelled("hinges")(partial(hinge_terms, kind=Bare))
    with pytest.raises(TypeError, match="abstract.*basis"):
        Model("y ~ hinges(z)", wave())


@pytest.mark.parametrize("kept", [0, slice(1), slice(-1), [0] * 9])
def test_a_basis_of_the_wrong_width_is_refused_before_any_fit(kept):
    class Wrong(Hinges):
        def basis(self, inputs):
            return super().basis(inputs)[:, kept]

    spelled("hinges")(partial(hinge_terms, kind=Wrong))
    with pytest.raises(TypeError, match="one column for each"):
        Model("y ~ hinges(z)", wave())


class Sines:
    def basis(self, inputs):
        return np.sin(np.pi * np.outer(self.position(inputs), self.orders))


@pytest.mark.parametrize("method", ["gibbs", "vb"])
@pytest.mark.parametrize(
    "kind",
    [
        type("OwnBasis", (Smooth,), {"basis": Sines.basis}),
        type("MixedIn", (Sines, Smooth), {}),
        type("Even", (Smooth,), {"orders": property(lambda s: 2 * np.arange(1.0, s.size + 1))}),
    ],
)
def test_a_smooth_with_another_basis_is_fitted_with_that_basis(kind, method):
    smooths = BUILDERS["s"]
    spelled("other", "basis")(lambda *given: [kind(**vars(term)) for term in smooths(*given)])
    x = np.linspace(0, 1, 200)
    curve = np.cos(2 * np.pi * x) if kind.__name__ == "Even" else np.sin(2 * np.pi * x)
    data = pd.DataFrame({"x": x, "y": curve + 0.05 * np.random.default_rng(0).normal(size=200)})
    fit = quick("y ~ other(x, basis=4)", data, method, family="gaussian")
    assert np.abs(fit.predict()["estimate"] - curve).max() < 0.06


def test_a_group_with_another_basis_keeps_none_of_its_short_cuts():
    class Doubled(Group):
        def basis(self, inputs):
            return 2 * super().basis(inputs)

    term = Doubled(name="g", label="g", input="g", tau2=(1, 1), gamma_rate=None, groups=("a", "b"))
    inputs, draws = {"g": np.array([1.0, 0.0])}, {"alpha_g": np.array([[3.0, 5.0]])}
    assert term.columns(inputs).tolist() == [[0, 2], [2, 0]]
    assert term.evaluate(inputs, draws).tolist() == [[10], [6]]
    assert Doubled.add_to_graph is Term.add_to_graph


@pytest.mark.parametrize(
    ("base", "method"), [(Smooth, "columns"), (Smooth, "evaluate"), (Shaped, "basis")]
)
def test_a_method_that_the_others_would_contradict_is_refused(base, method):
    with pytest.raises(TypeError, match="basis"):
        type("Half", (base,), {method: lambda *_: None})


def test_a_new_density_cannot_inherit_the_latents_of_another():
    with pytest.raises(TypeError, match="needs its own latents"):
        type("Half", (Gaussian,), {"name": "half", "logp": lambda self, y, p: -abs(y)})
    with pytest.raises(TypeError, match="needs its own latents"):
        type("Half", (Gaussian,), {"name": "half", "latent_name": "u", "draw_latents": None})
    assert "half" not in FAMILIES


def test_a_family_without_a_density_is_refused():
    type("Half", (Family,), {"name": "half"})
    with pytest.raises(TypeError, match="abstract.*logp"):
        Model("y ~ x", wave(), family="half")


def test_a_density_that_branches_on_a_row_is_refused():
    parts = {"logp": lambda self, y, p: y if y > p.eta else p.eta, "scipy": None}
    type("Half", (Family,), {"name": "half", **parts})
    with pytest.raises(TypeError, match="use where"):
        Model("y ~ x", wave(), family="half").fit()
