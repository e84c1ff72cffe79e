"""The warning that the noise varies."""

import numpy as np
import pandas as pd
import pytest

import cosreg
from cosreg import CosregWarning


@pytest.fixture
def table():
    rng = np.random.default_rng(5)
    columns = {"x": rng.random(600), "g": rng.choice(["a", "b"], 600)}
    columns |= {f"z{k}": rng.standard_normal(600) for k in range(8)}
    return pd.DataFrame(columns | {"e": rng.standard_normal(600), "t": rng.standard_t(1.5, 600)})


def fit(formula, table, family="gaussian", **options):
    return cosreg.Model(formula, table, family=family, **options).fit("vb", draws=50, seed=1)


@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_it_names_the_predictor_and_the_option(table, family):
    bulge = table["e"] * (1 + 3 * np.sin(np.pi * table["x"]) ** 2)
    with pytest.warns(CosregWarning, match=r"varies with 'x'.*spread=\"s\(x\)\""):
        fit("y ~ z0 + x + g", table.assign(y=table["z0"] + bulge), family)
    apart = table["e"] * np.where(table["g"] == "a", 1, 2)
    with pytest.warns(CosregWarning, match=r"varies with 'g'.*spread=\"g\""):
        fit("y ~ z0 + x + g", table.assign(y=table["z0"] + apart), family)


def test_it_sees_noise_that_follows_only_the_fitted_value(table):
    names = [f"z{k}" for k in range(8)]
    mean = table[names].sum(axis=1) / 8**0.5
    with pytest.warns(CosregWarning, match="varies with the fitted value"):
        fit("y ~ " + "+".join(names), table.assign(y=5 * mean + np.exp(mean / 4) * table["e"]))


def test_heavy_tails_and_known_precisions_raise_no_alarm(table, recwarn):
    fit("y ~ x + g + z0", table.assign(y=table["x"] + table["t"]))
    fit("y ~ x + g + z0", table.assign(y=table["x"] + np.exp(table["e"])), "student")
    uneven = table.assign(y=table["e"] * 9 ** table["x"], p=81 ** -table["x"])
    fit("y ~ x", uneven, precisions="p")
    assert not [w for w in recwarn if "noise varies" in str(w.message)]
