"""The ways to say that a duration is censored give one answer."""

import numpy as np
import pandas as pd
import pytest
from cases import quick
from scipy.optimize import minimize

import cosreg
from cosreg.diagnostics import check_residuals


def lives():
    rng = np.random.default_rng(0)
    x, visit = rng.normal(size=600), rng.uniform(0.5, 6, 600)
    life = np.exp(1 + 0.5 * x) * rng.weibull(2, 600)
    return pd.DataFrame(
        {"x": x, "visit": visit, "t": np.minimum(life, visit), "seen": life < visit}
    )


DATA = lives()


def weibull(formula="t ~ x", data=DATA, **options):
    return quick(formula, data, "vb", family="weibull", **options)


@pytest.mark.parametrize("spell", [bool, int, float, str, lambda seen: "Yes" if seen else "no"])
def test_an_event_is_a_row_that_is_not_censored(spell):
    found = weibull(data=DATA.assign(seen=DATA["seen"].map(spell)), event="seen")
    sides = DATA.assign(side=np.where(DATA["seen"], "none", "right"))
    expected = weibull(data=sides, censored="side")
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    pd.testing.assert_frame_equal(*(check_residuals(f, sides).table for f in (found, expected)))


def test_other_codings_are_refused_with_the_way_out():
    for options, message in [
        ({"event": DATA["seen"] + 1}, r"row 0 has 2.*event=\(column == 2\)"),
        ({"censored": "seen"}, "where the event was seen, give it as event="),
        ({"event": "seen", "censored": ["none"] * 600}, "give one of them"),
        ({"event": [0] * 600}, "Every row is censored on the same side"),
    ]:
        with pytest.raises(cosreg.InputError, match=message):
            cosreg.Model("t ~ x", DATA, family="weibull", **options)


def test_one_inspection_each_gives_maximum_likelihood_however_it_is_written():
    seen, x, visit = (DATA[name].to_numpy() for name in ("seen", "x", "visit"))

    def loss(p):
        hazard = np.exp(p[2] * (np.log(visit) - p[0] - p[1] * x))
        return hazard[~seen].sum() - np.log(-np.expm1(-hazard[seen])).sum()

    best = minimize(loss, [0.5, 0.0, 1.0], method="Nelder-Mead").x
    found = weibull("visit ~ x", censored=np.where(seen, "left", "right")).summary()
    assert np.abs((found["mean"] - best) / found["sd"]).max() < 0.4
    for least, greatest in (0, np.inf), (np.nan, np.nan):
        ends = DATA.assign(t=np.where(seen, least, visit), end=np.where(seen, visit, greatest))
        other = weibull(data=ends, censored=["interval"] * 600, upper="end").summary()
        np.testing.assert_allclose(other, found, rtol=1e-6)
