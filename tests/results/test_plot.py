import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import quick, wave

import cosreg
from cosreg import InputError

RUN = {"method": "vb", "draws": 200, "chains": 1, "seed": 1}
DATA = wave(300)
NOISE = np.random.default_rng(5).normal(size=300)
DATA["y"] = DATA["x"] * DATA["g"].map({"a": 2, "b": -2, "c": 0}) + 0.2 * NOISE


def fitted(formula, data=DATA, family="gaussian", **options):
    return cosreg.Model(formula, data, family=family, **options).fit(**RUN)


def slopes(axes):
    return [np.polyfit(*line.get_data(), 1)[0] for line in axes.lines]


def entries(legend):
    return [text.get_text() for text in legend.texts]


@pytest.fixture(scope="module")
def crossed():
    return fitted("y ~ x * g + s(z)")


def test_each_level_of_an_interacting_factor_has_its_line(crossed):
    figure = crossed.plot(terms="x")
    assert slopes(figure.axes[0]) == pytest.approx([2, -2, 0], abs=0.2)
    assert entries(figure.legends[0]) == ["g = a", "g = b", "g = c"]


def test_an_interacting_number_has_lines_at_the_values_that_the_legend_gives():
    data = DATA.assign(y=DATA["x"] * DATA["z"] + 0.01 * NOISE)
    figure = fitted("y ~ x * z", data).plot(terms="x")
    given = [float(entry.removeprefix("z = ")) for entry in entries(figure.legends[0])]
    assert len(given) == 3
    assert slopes(figure.axes[0]) == pytest.approx(given, abs=0.02)


def test_terms_chooses_panels_and_ax_takes_them(crossed):
    figure, (*given, spare) = plt.subplots(1, 4)
    size = list(figure.get_size_inches())
    assert crossed.plot(terms=["g", "s( z )", "x:g"], ax=given) is figure
    assert [axes.get_xlabel() for axes in given] == ["g", "z", "x"]
    assert entries(given[2].get_legend()) == ["g = a", "g = b", "g = c"]
    assert list(figure.get_size_inches()) == size
    assert (spare.has_data(), figure.legends, figure.get_suptitle()) == (False, [], "")


def test_bad_terms_and_axes_are_refused(crossed):
    for options, message in [
        ({"terms": "s(zz)"}, r"Did you mean 's\(z\)'"),
        ({"terms": []}, "at least one"),
        ({"ax": plt.gca()}, "holds 1 Axes, but the plot needs 3"),
        ({"ax": plt.gcf()}, "must be matplotlib Axes"),
        ({"terms": "x", "quantiles": [0.5]}, "leave out terms"),
    ]:
        with pytest.raises(InputError, match=message):
            crossed.plot(**options)


def test_a_factors_intervals_are_the_predictions_and_can_be_seen():
    data = wave(6000).assign(y=np.random.default_rng(0).normal(size=6000))
    fit = fitted("y ~ g", data)
    figure = fit.plot()
    (axes,) = figure.axes
    (bars,) = (own for own in axes.collections if hasattr(own, "get_segments"))
    ends = np.array(bars.get_segments())[..., 1]
    np.testing.assert_allclose(ends, fit.predict({"g": list("abc")})[["lower", "upper"]])
    assert np.diff(ends).min() > 0.1 * np.ptp(axes.get_ylim())
    assert (figure.get_suptitle(), figure.legends) == ("Fitted mean, with 90% intervals", [])


def test_a_column_of_the_spread_shows_the_spread():
    data = DATA.assign(y=DATA["z"] + NOISE * np.exp(2 * DATA["x"]))
    mean, spread = fitted("y ~ z", data, spread="x").plot().axes
    assert (mean.get_xlabel(), spread.get_ylabel()) == ("z", "spread of y")
    x, sd = spread.lines[-1].get_data()
    np.testing.assert_allclose(sd, np.exp(2 * x), rtol=0.25)


def test_each_level_has_its_own_spread():
    fits = cosreg.fit_quantiles("y ~ z", DATA, [0.3, 0.7], scale="estimated", spread="x", **RUN)
    _, *curves = fits.plot(terms="spread: x").axes[0].lines
    assert len(curves) == 2


def test_groups_with_slopes_have_their_own_lines():
    fit = fitted("y ~ x + (x | g)")
    *groups, population = slopes(fit.plot(terms="(x | g)").axes[0])
    assert sorted(groups) == pytest.approx([-2, 0, 2], abs=0.25)
    assert population == pytest.approx(fit.summary().loc["x", "mean"])


def test_tick_labels_stay_apart():
    data = DATA.assign(y=NOISE, lon=DATA["x"] / 6 - 93.7, big=1e5 + 2e4 * DATA["z"])
    figure = fitted("y ~ lon + big + g", data).plot()
    figure.draw_without_rendering()
    for axes in figure.axes:
        low, high = axes.get_xlim()
        labels = [own for own in axes.get_xticklabels() if low <= own.get_position()[0] <= high]
        boxes = [own.get_window_extent() for own in labels]
        assert len(boxes) > 1
        assert all(b.x0 - a.x1 > 8 for a, b in itertools.pairwise(boxes))


def test_coefficients_are_drawn_against_the_level_without_the_lines_of_smooths():
    fits = cosreg.fit_quantiles("y ~ s(z) + x + g", DATA, [0.2, 0.5, 0.8], **RUN)
    panels = {axes.get_title(): axes for axes in fits.plot_coefficients(prob=0.8).axes}
    assert list(panels) == ["x", "g[T.b]", "g[T.c]"]
    for name, axes in panels.items():
        table = fits.summary(prob=0.8).xs(name, level=1)
        drawn = pd.Series(axes.lines[0].get_ydata(), axes.lines[0].get_xdata())
        assert drawn.to_dict() == pytest.approx(table["mean"].to_dict())
        ends = np.array(axes.collections[1].get_segments())[..., 1]
        np.testing.assert_allclose(ends, table[["lower", "upper"]])
    assert fits.plot_coefficients(terms="z").axes[0].get_title() == "z"
    with pytest.raises(InputError, match="no linear coefficient"):
        cosreg.fit_quantiles("y ~ s(x)", DATA, [0.5], **RUN).plot_coefficients()


def test_shash_draws_each_groups_line():
    result = quick("y ~ x + (x | g)", wave(90), "vb", family="shash")
    assert len(result.plot(terms="x").axes[0].lines) == 4


@pytest.mark.slow
def test_very_many_predictors_give_the_first_panels_and_a_warning():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 26))).add_prefix("x")
    result = quick("x0 ~ .", table, "vb", family="gaussian")
    with pytest.warns(cosreg.CosregWarning, match="first 18 of 25 panels"):
        assert len(result.plot().axes) == 18
