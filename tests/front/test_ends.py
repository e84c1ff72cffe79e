"""A smooth at the ends of its data and beyond, and bands for many rows at once."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import cosreg
from cosreg.models import new_rows
from cosreg.models.terms.shaped import SHAPES
from cosreg.results.predictions import summarise_pieces
from cosreg.samplers.specification import specification_of

RNG = np.random.default_rng(0)
X = np.linspace(0, 1, 200)
DATA = {"x": X, "y": 1 - np.exp(-4 * X) + 0.02 * RNG.standard_normal(200), "z": X**4}
RUN = {"chains": 1, "draws": 1000, "tune": 150, "seed": 1, "progressbar": False}


def term(formula, **options):
    model = cosreg.Model(formula, DATA, family="gaussian", **options)
    return specification_of(model).regression.terms[0]


@pytest.fixture(scope="module")
def fit():
    return cosreg.Model("y ~ s(x)", DATA, family="gaussian").fit(**RUN)


def test_each_end_has_its_own_slope(fit):
    slope = fit.effect("s(x)", derivative=True)
    assert slope.index[[0, -1]].tolist() == [0, 1]
    assert slope["lower"].iloc[0] > 2
    assert slope["upper"].iloc[-1] < 1


def test_the_band_widens_beyond_the_data_and_warns_inside_the_margin(fit):
    with pytest.warns(cosreg.CosregWarning, match="3 of 4 rows lie outside"):
        band = fit.predict({"x": [1, 1.01, 1.5, 3]})
    assert (np.diff(band["upper"] - band["lower"]) > 0).all()


@pytest.mark.parametrize("shape", [None, "increasing", "decreasing-convex"])
@pytest.mark.parametrize("name", ["x", "z"])
def test_a_curve_goes_on_along_its_tangent(name, shape):
    smooth = term(f"y ~ s({name}, basis=6, shape={shape!r})")
    assert bool(smooth.warp) == (name == "z" and shape != "decreasing-convex")
    draws = {key: RNG.random((1, 6) if dims else 1) for key, dims in smooth.variables.items()}
    for end, outwards in (0, -1), (1, 1):
        steps = np.array([-1e-8, 0, 0.1, 0.4, 5])
        values = smooth.evaluate({smooth.input: end + outwards * steps}, draws)[:, 0]
        slopes = np.diff(values) / np.diff(steps)
        assert slopes[1:] == pytest.approx(slopes[0], rel=1e-3)


@pytest.mark.parametrize("shape", ["increasing", "convex"])
def test_a_shape_integrates_its_square_over_the_data_alone(shape):
    smooth = replace(term(f"y ~ s(x, basis=4, shape={shape!r})"), middle=0.0, margin=0.3)
    x, theta = np.linspace(0, 1, 2001), RNG.standard_normal(4)
    expected = (
        1 + np.sqrt(2) * np.cos(np.pi * np.outer((x + 0.3) / 1.6, [1, 2, 3, 4])) @ theta
    ) ** 2
    for _ in range(SHAPES[shape].integrals):
        expected = cumulative_trapezoid(expected, x, initial=0)
    found = smooth.evaluate({smooth.input: x}, {"theta_x": theta[None], "theta0_x": np.ones(1)})
    assert found[:, 0] == pytest.approx(expected, abs=1e-4)


def test_bounds_or_a_tau2_prior_leave_the_published_basis():
    published = np.sqrt(2) * np.cos(np.pi * np.outer(X, np.arange(1, 31)))
    for smooth in (
        term("y ~ s(x, bounds=(0, 1))"),
        term("y ~ s(x)", priors=cosreg.Priors(tau2=(2, 1))),
    ):
        assert smooth.basis({smooth.input: X}) == pytest.approx(published)
        assert smooth.gamma_rate == 2


def test_a_band_for_independent_rows_is_sidaks():
    values = RNG.standard_normal((10, 40_000)) * np.arange(1, 11)[:, None]
    band = summarise_pieces(lambda: np.split(values.copy(), 5), 0.9, True)
    # Phi^-1((1 + 0.9^(1/10)) / 2) = 2.560
    assert band[:, 2] / np.arange(1, 11) == pytest.approx(2.560, abs=0.05)


def test_a_simultaneous_band_holds_whole_curves_in_any_chunks(fit, monkeypatch):
    band, draws = fit.predict(simultaneous=True), fit.predict_draws().to_numpy()[0]
    held = (draws >= band["lower"].to_numpy() - 1e-9) & (draws <= band["upper"].to_numpy() + 1e-9)
    assert 0.9 <= held.all(axis=1).mean() < 0.91
    monkeypatch.setattr(new_rows, "_CHUNK_VALUES", 7000)
    assert fit.predict(simultaneous=True).to_numpy() == pytest.approx(band.to_numpy())


def test_effects_and_plots_take_simultaneous(fit):
    joint, each = (fit.effect("s(x)", derivative=True, simultaneous=own) for own in (True, False))
    assert (joint["lower"] < each["lower"]).all()
    assert (joint["upper"] > each["upper"]).all()
    assert "simultaneous" in fit.plot(simultaneous=True).get_suptitle()
    with pytest.raises(cosreg.InputError, match="for the curve"):
        fit.predict(kind="observation", simultaneous=True)
    with pytest.raises(cosreg.InputError, match="True or False"):
        fit.predict(simultaneous="no")


@pytest.mark.filterwarnings("ignore:.*misses a local feature")  # by chance, in one of these
def test_the_band_holds_a_curve_that_steepens_at_its_end():
    x, held = np.linspace(0, 1, 1500), []
    truth = 3 * x / (0.4 + x)
    for seed in range(30):
        y = truth + 0.5 * np.random.default_rng(seed).standard_normal(1500)
        fit = cosreg.Model("y ~ s(x)", {"x": x, "y": y}, family="gaussian").fit("vb", **RUN)
        band = fit.predict({"x": [0]}).iloc[0]
        held.append(band["lower"] < 0 < band["upper"])
    assert np.mean(held) > 0.65
