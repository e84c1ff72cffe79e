"""Files that a release saved, with what that release predicted from them. Never remake either."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosreg

FILES = sorted(Path(__file__).parent.glob("format-*/*.nc"))

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")


def assert_as_released(result, path):
    expected = json.loads(path.with_suffix(".json").read_text())
    rows = pd.read_csv(path.with_name("rows.csv"), parse_dates=["day"])
    one = result if isinstance(result, cosreg.Fit) else result[0.75]
    found = {
        "new": result.predict(rows),
        "fitted": result.predict()[:4],
        "summary": result.summary()[["mean", "lower"]],
    }
    if "observation" in expected:
        found["observation"] = one.predict(rows, kind="observation")
    for name, table in found.items():
        np.testing.assert_allclose(table, expected[name], rtol=1e-8, atol=1e-10, err_msg=name)
    for term, values in expected["effects"].items():
        np.testing.assert_allclose(one.effect(term)[::67], values, rtol=1e-8, atol=1e-10)
    assert list(one.summary().index) == expected["labels"]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_file_gives_what_it_gave_and_survives_being_saved_again(path, tmp_path):
    result = cosreg.load(path)
    assert_as_released(result, path)
    result.save(tmp_path / "again.nc")
    assert_as_released(cosreg.load(tmp_path / "again.nc"), path)


def test_a_released_model_can_be_fitted_again():
    old = cosreg.load(Path(__file__).with_name("format-1") / "calibrated.nc")
    again = old.model.fit(seed=1, draws=200, progressbar=False)
    assert again.predict().index.equals(old.predict().index)
    assert np.corrcoef(again.predict()["estimate"], old.predict()["estimate"])[0, 1] > 0.97
