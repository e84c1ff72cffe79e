"""A column keeps its meaning from the user's table to the outputs and the saved file."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import quick, wave

from cosreg import CosregWarning, InputError, Model, load
from cosreg.samplers.specification import specification_of

DATA = wave()
ZONE = "America/Los_Angeles"
TIMES = pd.date_range("2024-06-01", periods=240, freq="h", tz=ZONE)
DAILY = "y ~ s(t, periodic=True, basis=2, bounds=('2024-06-01', '2024-06-02'))"
NOON = -np.cos(np.pi * TIMES.hour.to_numpy() / 12) + np.random.default_rng(0).normal(0, 0.1, 240)


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


def regression(formula, data, **options):
    return specification_of(Model(formula, data, **options)).assembled


@pytest.mark.parametrize(
    "convert",
    [arrow, lambda x: pd.arrays.FloatingArray(x, np.zeros(len(x), dtype=bool)), pl.Series],
)
def test_nan_is_missing_in_every_float_type(convert):
    x = convert(np.r_[np.nan, DATA["x"][1:]])
    with pytest.warns(CosregWarning, match="Dropped 1 of"):
        found = regression("y ~ x", {"y": DATA["y"], "x": x}, missing="drop")
    np.testing.assert_array_equal(found.y, DATA["y"][1:])


@pytest.mark.parametrize(("ordered", "expected"), [(False, "bc"), (True, "ab")])
def test_an_arrow_dictionary_is_a_factor(ordered, expected):
    g = pa.array(pd.Categorical(DATA["g"], ["c", "a", "b"], ordered=ordered))
    table = pa.table({"y": DATA["y"], "g": g})
    assert regression("y ~ g", table).labels[1:] == tuple(f"g[T.{level}]" for level in expected)


@pytest.mark.parametrize("convert", [arrow, pl.Series, lambda x: pd.Series(x, dtype=object)])
def test_durations_count_days(convert):
    x = convert([datetime.timedelta(hours=12 * n) for n in range(len(DATA))])
    found = regression("y ~ x", {"y": DATA["y"], "x": x}).covariates.linear[:, 1]
    np.testing.assert_allclose(found, np.arange(len(DATA)) / 2)


@pytest.mark.parametrize("convert", [arrow, pl.Series, list])
def test_long_ids_stay_apart_beside_a_null(convert):
    ids = convert([None] + [10**18 + n % 4 for n in range(len(DATA) - 1)])
    with pytest.warns(CosregWarning, match="Dropped 1 of"):
        found = regression("y ~ (1 | id)", {"y": DATA["y"], "id": ids}, missing="drop")
    assert found.terms[0].groups == tuple(str(10**18 + n) for n in range(4))


def test_long_ids_in_floats_warn():
    with pytest.warns(CosregWarning, match="may have merged"):
        Model("y ~ (1 | id)", DATA.assign(id=1e18 + 1024 * DATA["event"]))


@pytest.mark.parametrize("stray", ["NORTH", "North.", " North", "Nórth"])
@pytest.mark.parametrize("term", ["g", "(1 | g)"])
def test_levels_that_look_alike_are_named(stray, term):
    data = DATA[:41].assign(g=["North", "South"] * 20 + [stray])
    with pytest.warns(CosregWarning, match=f"'North' .20 .* and '{stray}' .1 "):
        Model(f"y ~ {term}", data)


@pytest.mark.parametrize("levels", [["A+", "A-"], ["1.5", "15"], ["<5", ">5"], ["AA", "Aa"]])
def test_levels_that_differ_in_meaning_pass(levels):
    with warnings.catch_warnings():
        warnings.simplefilter("error", CosregWarning)
        Model("y ~ g", DATA[:40].assign(g=levels * 20))


@pytest.mark.parametrize("convert", [lambda t: t, arrow, pl.Series, list])
def test_every_library_s_zone_is_kept(convert):
    t = convert(list(TIMES.to_pydatetime()))
    assert "2024-06-10 23:00:00-07:00" in repr(Model("y ~ s(t)", {"t": t, "y": NOON}))


def test_a_zone_reaches_predictions_effects_plots_and_files(tmp_path):
    quick(DAILY, {"t": TIMES, "y": NOON}, scale=1).save(tmp_path / "fit.nc")
    fit = load(tmp_path / "fit.nc")
    same = ["2024-06-05T19:00Z", "2024-06-05 12:00", pd.Timestamp("2024-06-05 21:00+02:00")]
    np.testing.assert_allclose(fit.predict({"t": same}), fit.predict().iloc[[108] * 3])
    peak = fit.effect("s(t)")["estimate"].idxmax()
    assert (str(peak.tz), peak.round("h").hour) == (ZONE, 12)
    assert fit.effect("s(t)", at="2024-06-05 12:00").index[0] == TIMES[108]
    axes = fit.plot().axes[0]
    assert ZONE in axes.get_xlabel()
    np.testing.assert_allclose(axes.get_xticks() % 1, 7 / 24)
    with pytest.raises(InputError, match="skip or repeat '2024-11-03 01:30"):
        fit.predict({"t": ["2024-11-03 01:30"]})


def test_a_zone_after_a_fit_without_one_warns():
    fit = quick(DAILY, {"t": TIMES.tz_localize(None), "y": NOON}, scale=1)
    with pytest.warns(CosregWarning, match="had no time zone"):
        fit.predict({"t": TIMES[:1]})


def test_a_period_keeps_its_length_when_the_clocks_change():
    formula = "y ~ s(t, periodic=True, bounds=('2024-03-10', '2024-03-11'))"
    assert np.ptp(regression(formula, {"t": TIMES, "y": NOON}).terms[0].bounds) == pytest.approx(1)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ("('2024-06-01', '2024-06-03')", "to 2024-06-10 23:00:00-07:00; got .2024-06-01"),
        ("('2025-01-01', '2024-01-01')", "then the upper; got .2025-01-01"),
        ("('2024-06-01',)", "two dates in quotes"),
    ],
)
def test_messages_about_dates_speak_in_dates(bounds, message):
    with pytest.raises(InputError, match=message):
        Model(f"y ~ s(t, bounds={bounds})", {"t": TIMES, "y": NOON})


@pytest.mark.parametrize("convert", [lambda table: table, pl.DataFrame.to_arrow])
def test_odd_columns_matter_only_if_they_are_used(convert):
    table = pl.from_pandas(wave()[["x", "y"]]).with_columns(
        record=pl.struct("x", "y"),
        pair=pl.concat_list("x", "y").list.to_array(2),
        several=pl.concat_list("x", "y"),
        nothing=None,
        raw=b"a",
        clock=datetime.time(1),
        exact=pl.col("x").cast(pl.Decimal(20, 5)),
    )
    assert repr(Model("y ~ x", convert(table))) == repr(Model("y ~ x", wave()))
    for name in ("record", "pair", "several"):
        with pytest.raises(InputError, match="lists or records"):
            Model(f"y ~ {name}", convert(table))


def test_dates_packed_into_numbers_are_named():
    days = pd.date_range("2024-01-20", periods=30).strftime("%Y%m%d").astype(int)
    with pytest.warns(CosregWarning, match="'day' looks like dates, such as 20240120"):
        Model("y ~ day", {"day": days, "y": np.sin(np.arange(30))}, family="gaussian")


def test_a_new_level_of_a_computed_factor_is_refused():
    rows = {"x": np.arange(30) / 30, "y": np.sin(np.arange(30))}
    model = Model("y ~ C(I(x // 0.5))", rows, family="gaussian")
    with pytest.raises(InputError, match="10.0 is not among the levels 0.0, 1.0"):
        model.fit("vb", draws=20, progressbar=False).predict({"x": [5.0]})
