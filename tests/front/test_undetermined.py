"""Data that cannot determine a fit, or a prediction, is said to be so."""

import numpy as np
import pandas as pd
import pytest
from cases import quick, wave

import cosreg
from cosreg import CosregWarning, InputError
from cosreg.diagnostics.problems.separation import is_separated

DATA = wave().assign(flag=lambda d: d["z"] > 0.5)


@pytest.mark.parametrize("outcome", [0, 1])
@pytest.mark.parametrize(
    ("terms", "rows", "named"),
    [
        ("g", "g == 'a'", "g = a"),
        ("C(g, Sum)", "g == 'b'", "g = b"),
        ("x + flag", "not flag", "flag = False"),
        ("g * flag", "g == 'a' and not flag", "g = a and flag = False"),
        ("s(x, by=g)", "g == 'a'", "g = a"),
        ("I(x > 0.2) * I(z > 0.5)", "x <= 0.2 and z <= 0.5", "some of the rows"),
    ],
)
def test_any_cell_with_one_outcome_is_named(terms, rows, named, outcome):
    data = DATA.assign(event=DATA["event"].mask(DATA.eval(rows), outcome))
    with pytest.warns(CosregWarning, match=f"{named}, so the prior"):
        quick(f"event ~ {terms}", data, "vb", family="probit")


def test_a_cell_without_a_coefficient_of_its_own_may_have_one_outcome():
    data = DATA.assign(event=DATA["event"].mask(DATA.eval("g == 'a' and flag"), 0))
    quick("event ~ g + flag", data, "vb", family="probit")


def test_one_row_among_thousands_ends_a_separation_and_counts_have_theirs():
    x = np.random.default_rng(0).normal(size=(5000, 2))
    linear, side = np.column_stack([np.ones(5000), x]), np.sign(x.sum(axis=1))
    assert is_separated(linear, side)
    side[np.abs(x - 0.3).sum(axis=1).argmin()] = -1
    assert not is_separated(linear, side)
    zeros = -1.0 * (x[:, 0] > 2)
    assert not is_separated(linear, zeros)
    assert is_separated(np.column_stack([linear, x[:, 0] > 3]), zeros)


@pytest.mark.parametrize("method", ["gibbs", "vb"])
@pytest.mark.parametrize("family", ["quantile", "gaussian", "student"])
@pytest.mark.parametrize("y", [[1, 2], [1, 1.5, 2]])
def test_a_line_through_every_row_is_not_taken_for_certain(y, family, method):
    with pytest.warns(CosregWarning):
        bands = quick("y ~ x", {"x": range(len(y)), "y": y}, method, family=family).predict()
    assert (bands["upper"] - bands["lower"]).between(0.2, 20).all()


@pytest.mark.parametrize("terms", ["s(x) + g", "s(x, by=g)"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_level_of_one_or_two_rows_is_named_and_has_the_others_noise(terms, count):
    rare = pd.DataFrame({"x": [0.5, 0.52], "y": 0.0, "g": "rare"})[:count]
    with pytest.warns(CosregWarning, match="fewer than 3 rows where g = rare"):
        band = quick(f"y ~ {terms}", pd.concat([DATA, rare]), "vb").predict(rare)
    assert (band["upper"] - band["lower"]).between(0.4, 5).all()  # the noise has the sd 0.3


@pytest.mark.parametrize("options", ["", ", periodic=True, bounds=(0, 1)"])
def test_a_level_beyond_its_own_range_is_an_extrapolation(options, tmp_path):
    data = DATA.assign(x=DATA["x"].mask(DATA["g"] == "b", 0.3 * DATA["x"]))
    quick(f"y ~ s(x, by=g{options})", data, "vb").save(tmp_path / "fit.nc")
    result, new = cosreg.load(tmp_path / "fit.nc"), {"x": [0.2, 0.7, 0.7], "g": ["b", "b", "a"]}
    result.predict()
    result.effect("s(x):g[a]")
    with pytest.warns(CosregWarning, match=r"1 of 3 rows lie outside.*g\[b\]"):
        result.predict(new)
    with pytest.raises(InputError, match="outside"):
        result.predict(new, extrapolate="raise")
    with pytest.warns(CosregWarning, match="1 of 2 rows"):
        result.effect("s(x):g[b]", [0.2, 0.7])


def test_unseen_groups_are_counted():
    result, new = quick("y ~ (1 | g)", DATA, "vb"), {"g": ["a", "A", "A", "d"]}
    with pytest.warns(CosregWarning, match="3 of 4 rows.*'g'.*'A', 'd'"):
        warned = result.predict(new)
    assert warned.equals(result.predict(new, extrapolate="allow"))
