"""Far points, log axes and maps."""

import numpy as np
import pandas as pd
import pytest

import cosreg

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")


def fit(formula, **columns):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((300, 3)), columns=["x", "z", "y"]).assign(**columns)
    return cosreg.Model(formula, table).fit("vb", draws=100, chains=1, seed=0, progressbar=False)


def test_a_few_far_points_are_marked_at_the_edge_and_others_change_nothing():
    far = fit(
        "y ~ s(x)", y=lambda t: t.y + 99 * (t.index < 2), x=lambda t: t.x + 99 * (t.index == 5)
    )
    (axes,) = far.plot().axes
    assert max(*axes.get_xlim(), *axes.get_ylim()) < 1.3
    assert len(axes.collections[-1].get_offsets()) == 3
    (axes,) = fit("y ~ s(x)").plot().axes
    assert axes.get_autoscalex_on()
    assert axes.get_autoscaley_on()


@pytest.mark.parametrize(("term", "scale"), [("s(log(x))", "log"), ("log(x) + x", "linear")])
def test_a_log_gets_a_log_axis(term, scale):
    (axes,) = fit(f"y ~ {term}", x=lambda t: 1000**t.x).plot().axes
    assert axes.get_xscale() == scale


def test_a_map_keeps_its_shape_with_north_up_and_can_show_its_doubt():
    placed = fit("y ~ s(Lat, site_lon)", Lat=lambda t: 59.5 + t.x, site_lon=lambda t: 3 * t.z)
    for axes in placed.plot(terms=["s(Lat, site_lon)", "width: s(Lat, site_lon)"]).axes[:2]:
        assert (axes.get_ylabel(), axes.get_aspect()) == ("Lat", pytest.approx(2, rel=0.01))
    widths, band = axes.collections[0].levels, placed.predict()
    assert widths[0] < (band["upper"] - band["lower"]).median() < widths[-1] < 1
    assert fit("y ~ s(x, z)").plot().axes[0].get_aspect() == "auto"
