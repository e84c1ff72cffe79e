import numpy as np
import pandas as pd
import pytest

import cosreg

ROWS = 120
OPTIONS = {
    "weights": 1.0 + np.arange(ROWS) % 2,
    "precisions": 1.0 + np.arange(ROWS) % 3,
    "cluster": np.arange(ROWS) // 4,
    "serial": np.arange(ROWS),
    "censored": np.where(np.arange(ROWS) < 10, "right", "none"),
}


def table(option):
    x, noise = np.random.default_rng(0).normal(size=(2, ROWS))
    return pd.DataFrame({"x": x, "y": x + noise, "own": OPTIONS[option]})


@pytest.mark.parametrize("option", OPTIONS)
def test_a_series_in_another_order_is_refused(option):
    data = table(option)
    with pytest.raises(cosreg.InputError, match=f"{option} has the data's index in another order"):
        cosreg.Model("y ~ x", data.sort_values("x"), family="gaussian", **{option: data["own"]})


@pytest.mark.parametrize("option", OPTIONS)
def test_a_missing_value_is_reported_under_its_column(option):
    data = table(option)
    data["own"] = data["own"].where(data.index != 7)
    with pytest.raises(cosreg.InputError, match="'own'"):
        cosreg.Model("y ~ x", data, family="gaussian", **{option: "own"})
