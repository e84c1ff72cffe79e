import datetime
import json
import os
import subprocess
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import pytz
from cases import fit, quick, wave
from dateutil import tz
from disk import room_for

import cosreg
from cosreg.model import as_fit
from cosreg.samplers.posterior import Posterior
from cosreg.samplers.pymc.compatibility import import_arviz
from cosreg.samplers.runtime.sample import Sample
from cosreg.samplers.specification import specification_of
from cosreg.storage.codec import decode, encode

FIXTURE = Path(__file__).with_name("format-1.nc")
DATA = wave(120).assign(
    day=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(d.index % 12, unit="D"),
    flag=lambda d: d["z"] > 0.5,
    skewed=lambda d: np.exp(6 * d["x"]),
)


def shaped_fit():
    """Made-up draws, since only their trip through the file is at issue."""
    model = cosreg.Model("y ~ s(x, shape='increasing-concave', basis=3, by=flag)", DATA, scale=1)
    sizes = {k: len(v) for k, v in specification_of(model).regression.coordinates.items()}
    rng = np.random.default_rng(0)
    draws = {
        name: rng.random((2, 20, *map(sizes.get, dims)))
        for name, dims in specification_of(model).regression.variables.items()
    }
    return as_fit(
        Posterior(
            specification_of(model),
            "nuts",
            Sample(draws, 1.0, {"diverging": np.zeros((2, 20), dtype=bool)}),
        ),
        model,
    )


@pytest.mark.slow
def test_every_kind_of_fit_predicts_the_same_in_a_new_process(tmp_path):
    conjugate = cosreg.NormalGamma(np.zeros(2), [1, 2], 1, 1)
    fits = [
        quick("y ~ s(skewed) + g * scale(z) + (1 | day)", DATA, quantile=0.8, weights="z"),
        quick(
            "log(skewed) ~ s(day) + bs(z, df=4) + C(event, Treatment(1))",
            DATA,
            "vb",
            family="student",
        ),
        quick(
            "flag ~ s(x, periodic=True, bounds=(0, 1), by=g)", DATA, "meanfield", family="probit"
        ),
        quick("y ~ x", DATA, "exact", family="gaussian", priors=conjugate, precisions="z"),
        quick("y ~ 0 + s(x, linear=False)", DATA, scale=0.3),
        quick("y ~ .", DATA[["x", "y", "g", "z"]], weights="z"),
        shaped_fit(),
        cosreg.fit_quantiles("y ~ s(x, by=z)", DATA, [0.3, 0.7], method="vb", draws=50),
    ]
    for index, result in enumerate(fits):
        result.save(tmp_path / f"{index}.nc")
        again = cosreg.load(tmp_path / f"{index}.nc")
        assert type(again) is type(result)
        pd.testing.assert_frame_equal(again.summary(), result.summary())
        assert len(again.plot().axes) == len(result.plot().axes)
    DATA.to_parquet(tmp_path / "rows.parquet")
    script = (
        "import cosreg, pandas; rows = pandas.read_parquet('rows.parquet'); "
        f"fits = [cosreg.load(f'{{i}}.nc') for i in range({len(fits)})]; "
        "print([fit.predict(rows).to_numpy().tolist() for fit in fits])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    for found, result in zip(json.loads(printed), fits, strict=True):
        np.testing.assert_allclose(found, result.predict(DATA), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-30", periods=120, freq="h", tz="Europe/London", name="when"),
        pd.MultiIndex.from_arrays([DATA["g"], DATA.index * 2]),
    ],
)
def test_a_loaded_fit_keeps_its_index_and_its_model(index, tmp_path):
    result = quick("y ~ s(x)", DATA.set_axis(index))
    result.save(tmp_path / "fit.nc")
    again = cosreg.load(tmp_path / "fit.nc")
    assert again.predict().index.equals(index)
    assert repr(again.model) == repr(result.model)
    assert fit(again.model).predict().equals(fit(result.model).predict())
    posterior = import_arviz().from_netcdf(tmp_path / "fit.nc").posterior
    np.testing.assert_array_equal(posterior["theta_x"], result.idata.posterior["theta_x"])


def test_a_format_1_file_opens_and_predicts_what_it_did():
    expected = pd.read_csv(FIXTURE.with_suffix(".csv"))
    fits = cosreg.load(FIXTURE)
    np.testing.assert_allclose(fits.predict(expected), expected[["0.25", "0.75"]], rtol=1e-9)
    assert "calibrated" in repr(fits[0.25].model)


def test_a_bad_file_is_refused_and_its_formula_is_not_run(tmp_path):
    path, whole = tmp_path / "fit.nc", FIXTURE.read_bytes()
    for length in (0, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(cosreg.InputError, match="cut off"):
            cosreg.load(path)
    attack = f"y ~ I(open('{tmp_path / 'ran'}', 'w')) + "
    for key, change, message in [
        ("cosreg_format", lambda _: 99, "newer format 99"),
        ("cosreg", lambda text: text.replace("y ~ ", attack), "cannot be called"),
        ("cosreg", lambda text: text.replace('"Smooth"', '"Popen"'), "damaged"),
    ]:
        path.write_bytes(whole)
        with h5netcdf.File(path, "a") as file:
            file["constant_data"].attrs[key] = change(file["constant_data"].attrs[key])
        with pytest.raises(cosreg.InputError, match=message):
            cosreg.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_full_disk_leaves_the_old_file_whole_and_the_fit_alive(tmp_path):
    result, path = cosreg.load(FIXTURE), tmp_path / "fit.nc"
    path.write_bytes(b"old")
    with pytest.raises(OSError, match=r"too large.*fit\.nc"), room_for(10_000):
        result.save(path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    result.save(path)
    assert cosreg.load(path).predict().equals(result.predict())


@pytest.mark.parametrize(
    "zone",
    [
        tz.tzutc(),
        tz.tzoffset("NST", -12600),
        tz.gettz("Europe/London"),
        tz.tzstr("UTC+3"),
        pytz.FixedOffset(-90),
        datetime.timezone(datetime.timedelta(hours=2), "CEST"),
    ],
)
def test_an_index_in_any_zone_loads_however_the_zone_was_written(zone):
    index, arrays = pd.date_range("2024-03-30", periods=3, tz="UTC").tz_convert(zone), {}
    encoded = encode(index, arrays)
    assert list(map(str, decode(encoded, arrays))) == list(map(str, index))
    encoded["index"][0]["zone"] = str(zone)  # as the first release wrote it
    assert list(map(str, decode(encoded, arrays))) == list(map(str, index))
    encoded["index"][0]["zone"] = "ship's time"
    with pytest.warns(cosreg.CosregWarning, match="given in UTC"):
        assert list(decode(encoded, arrays)) == list(index)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode_throughout(mode, tmp_path, monkeypatch):
    path, write, seen = tmp_path / "fit.nc", os.fsync, []

    def watched(descriptor):
        write(descriptor)
        seen.append(os.fstat(descriptor).st_mode & 0o777)

    path.touch()
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", watched)
    cosreg.load(FIXTURE).save(path)
    assert path.stat().st_mode & 0o777 == mode
    assert [found & ~mode for found in seen] == [0]


@pytest.mark.parametrize(
    ("old", "new"),
    [('"offsets": []', '"offsets": ["x"]'), ('"first": 0', '"first": 7'), ('"notes"', '"n"')],
)
def test_an_edited_file_without_a_digest_is_refused(old, new, tmp_path):
    cosreg.load(FIXTURE).save(path := tmp_path / "fit.nc")
    with h5netcdf.File(path, "a") as file:
        attributes = file["constant_data"].attrs
        del attributes["cosreg_digest"]
        attributes["cosreg"] = attributes["cosreg"].replace(old, new)
    with pytest.raises(cosreg.InputError, match="damaged"):
        cosreg.load(path)


def test_a_file_with_an_edited_draw_is_refused(tmp_path):
    cosreg.load(FIXTURE).save(path := tmp_path / "fit.nc")
    with h5netcdf.File(path, "a") as file:
        file["posterior"]["beta"][0, 0] = 1.0
    with pytest.raises(cosreg.InputError, match="changed after it was saved"):
        cosreg.load(path)
