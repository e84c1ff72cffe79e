"""Files that a release saved, with what that release predicted from them. Never remake either."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released import results

import cosreg

FILES = sorted(Path(__file__).parent.glob("format-*/*.nc*"))

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")


def load(path, folder):
    """The later files are kept compressed, since they are mostly padding."""
    if path.suffix == ".gz":
        (folder / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
        return cosreg.load(folder / path.stem)
    return cosreg.load(path)


def assert_as_released(result, path):
    expected = json.loads(path.with_name(path.name.partition(".")[0] + ".json").read_text())
    rows = pd.read_csv(path.with_name("rows.csv"), parse_dates=["day"])
    if "results" in expected:
        found = results(result, rows)
        for name, values in expected["results"].items():
            np.testing.assert_allclose(found[name](), values, rtol=1e-8, atol=1e-10, err_msg=name)
        assert list(map(str, result.summary().index)) == expected["labels"]
        return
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


each_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}/{p.stem}")


@each_file
def test_a_released_file_gives_what_it_gave(path, tmp_path):
    assert_as_released(load(path, tmp_path), path)


@pytest.mark.slow
@each_file
def test_a_released_file_survives_being_saved_again(path, tmp_path):
    load(path, tmp_path).save(tmp_path / "again.nc")
    assert_as_released(cosreg.load(tmp_path / "again.nc"), path)


def test_a_released_file_keeps_what_was_added_to_its_idata(tmp_path):
    idata = load(Path(__file__).with_name("format-2-cce64ad") / "exact.nc.gz", tmp_path).idata
    assert idata.posterior_predictive["y"].shape == (2, 12, 80)
    np.testing.assert_allclose(idata.posterior["sd"] ** 2, idata.posterior["sigma2"])


def test_a_released_model_can_be_fitted_again():
    old = cosreg.load(Path(__file__).with_name("format-1") / "calibrated.nc")
    again = old.model.fit(seed=1, draws=200, progressbar=False)
    assert again.predict().index.equals(old.predict().index)
    assert np.corrcoef(again.predict()["estimate"], old.predict()["estimate"])[0, 1] > 0.97


def test_a_released_fit_keeps_the_meaning_that_its_sum_of_comparisons_had(tmp_path):
    """y ~ I((a > 0) + (b > 0)), in which + was fitted as "or"."""
    old = load(Path(__file__).with_name("added-comparisons.nc.gz"), tmp_path)
    old.save(tmp_path / "again.nc")
    for result in old, cosreg.load(tmp_path / "again.nc"):
        found = result.predict({"a": [1, -1], "b": [1, 1]})["estimate"]
        np.testing.assert_allclose(found, 0.41848252)
