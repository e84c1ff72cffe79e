"""Dask tables, against the same rows in memory."""

import datetime
import decimal
import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import fit
from scipy.special import expit

import cosreg
from cosreg.command import main
from cosreg.diagnostics import cross_validate
from cosreg.samplers.partitioned import survey

dd = pytest.importorskip("dask.dataframe")
RUN = {"chains": 2, "draws": 600, "tune": 200}
ROWS, TERMS = 24_000, "s(x, basis=12) + g"
pytestmark = pytest.mark.filterwarnings("ignore:The residuals run")


@pytest.fixture(autouse=True, scope="module")
def small_sample():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(survey, "SAMPLE", 3000)
        yield


@pytest.fixture(scope="module")
def data():
    """Sorted, and with a rare level in the last rows alone."""
    rng = np.random.default_rng(3)
    x, g = np.sort(rng.random(ROWS)), rng.choice(["a", "b"], ROWS).astype(object)
    g[-80::2] = "rare"
    site, exposure = rng.integers(12, size=ROWS), rng.uniform(1, 3, ROWS)
    eta = np.sin(5 * x) + 0.4 * (g == "b")
    columns = {
        "y": eta + (0.5 + x) * rng.normal(size=ROWS),
        "count": rng.poisson(exposure * np.exp(eta + rng.normal(0, 0.3, 12)[site])),
        "event": np.where(rng.random(ROWS) < expit(eta), "yes", "no"),
        "cost": rng.gamma(2, np.exp(eta)) * (rng.random(ROWS) < 0.7),
    }
    known = {"x": x, "g": g, "site": site, "exposure": exposure, "w": rng.integers(3, size=ROWS)}
    return pd.DataFrame(known | columns)


def split(table, ends=(0, 40, 40, 9000, 20_000)):
    """Uneven, and with an empty partition."""
    parts = [table[a:b] for a, b in zip(ends, [*ends[1:], None], strict=True)]
    return dd.from_map(lambda part: part, parts, meta=table[:0], enforce_metadata=False)


@pytest.fixture(scope="module")
def upper(data):
    return fit(cosreg.Model(f"y ~ {TERMS}", split(data), quantile=0.9), **RUN)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"y ~ {TERMS}", {"quantile": 0.9}),
        (f"y ~ {TERMS}", {"family": "gaussian", "spread": "x", "weights": "w"}),
        ("count ~ s(x, basis=12) + (1 | site) + offset(log(exposure))", {"family": "poisson"}),
        (f"event ~ {TERMS}", {"family": "logit", "select": True}),
        (f"cost ~ {TERMS}", {"family": "gamma", "zero": "1"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The counts are over")
def test_the_fit_is_that_in_memory(data, formula, options):
    grid = pd.concat([data[50::400], data[-2:]])
    ours, memory = (
        fit(cosreg.Model(formula, table, **options), **RUN).predict(grid)
        for table in (split(data), data)
    )
    sd = (memory["upper"] - memory["lower"]) / 3.29
    assert np.sqrt(np.mean(((ours["estimate"] - memory["estimate"]) / sd) ** 2)) < 0.3
    assert np.mean((ours["upper"] - ours["lower"]) / (3.29 * sd)) == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore::cosreg.ConvergenceWarning")  # the chains are short
def test_levels_share_their_passes(data, upper):
    visits = []
    table = split(data).map_partitions(lambda part: visits.append(1) or part, meta=data[:0])
    fits = cosreg.fit_quantiles(f"y ~ {TERMS}", table, [0.1, 0.5, 0.9], seed=1, **RUN)
    assert len(visits) <= 5 * table.npartitions
    pd.testing.assert_frame_equal(fits[0.9].predict(data[::500]), upper.predict(data[::500]))
    lazy = fits.predict(split(data[::50], (0, 7, 7))).compute()
    pd.testing.assert_frame_equal(lazy, fits.predict(data[::50]))


def test_predictions_are_lazy_and_questions_reduce(data, upper):
    some = data[::20]
    lazy = upper.predict(split(some, (0, 7, 7, 500)))
    assert isinstance(lazy, dd.DataFrame)
    pd.testing.assert_frame_equal(lazy.compute(), upper.predict(some))
    for ask in (
        lambda table: upper.average(table, by="g"),
        lambda table: upper.contrast("g", data=table, ratio=True),
        lambda table: upper.slope("x", data=table, by="site"),
    ):
        expected = ask(some).table
        pd.testing.assert_frame_equal(
            ask(split(some, (0, 7, 7, 500))).table, expected, check_index_type=False
        )
    pd.testing.assert_frame_equal(upper.average().table, upper.average(data).table)


def test_a_lazy_result_has_the_index_of_its_table(data, upper, tmp_path):
    rows = data[::200].set_axis(pd.date_range("2020-01-01", periods=120, name="day"))
    lazy, expected = upper.predict(dd.from_pandas(rows, npartitions=3)), upper.predict(rows)
    np.testing.assert_allclose(lazy.loc["2020-02"].compute(), expected.loc["2020-02"])
    lazy.to_parquet(tmp_path)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path), expected, check_freq=False)
    cells = split(data[::200], (0, 50)).groupby(["g", "site"])[["x"]].mean()
    cells = cells.map_partitions(lambda part: part.assign(g="a"))
    pd.testing.assert_frame_equal(upper.predict(cells).compute(), upper.predict(cells.compute()))


def test_a_lazy_prediction_never_touches_the_warning_filters(data, upper, monkeypatch):
    lazy, actions = upper.predict(split(data[::200], (0, 50))), []
    monkeypatch.setattr(warnings, "simplefilter", lambda action, *_, **__: actions.append(action))
    lazy.compute()
    assert "error" not in actions


@pytest.mark.filterwarnings("ignore:Some rows lie outside")
def test_a_warning_on_a_worker_is_sent_to_the_client(data, upper):
    from distributed import Client

    lazy = upper.predict(split(data[:4].assign(x=9.0), (0, 2)))
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        lazy.compute()
        events = client.get_events("warn")
    assert "Some rows lie outside" in pickle.loads(events[0][1]["message"])


def test_fused_files_give_no_wrong_partition(data, upper, tmp_path):
    rows = data[:400].assign(x=np.where(np.arange(400) == 250, 9, 0.5))
    dd.from_pandas(rows, npartitions=8).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path, columns=["x", "g"])
    with pytest.raises(cosreg.InputError, match="In partition 5: 1 of 50 rows"):
        upper.average(table.assign(x=table["x"] + 0), extrapolate="raise")
    with pytest.raises(cosreg.InputError, match=r"^1 of \d+ rows lie outside"):
        upper.predict(table, extrapolate="raise").compute()


@pytest.mark.parametrize(
    "make",
    [
        lambda k: datetime.date(2020, 1, 1 + k),
        lambda k: datetime.timedelta(hours=9 * k),
        lambda k: decimal.Decimal(k) / 4,
        lambda k: k > 5,
    ],
)
@pytest.mark.filterwarnings("ignore:Column 'v' is text that spells")
def test_objects_that_dask_made_text_keep_their_meaning(data, make):
    rows = data[::80].reset_index()
    rows["v"] = pd.Series(map(make, rows["site"].tolist()), dtype=object)
    table = dd.from_pandas(rows, npartitions=2)
    ours, memory = (fit(cosreg.Model("y ~ v", t, family="gaussian"), **RUN) for t in (table, rows))
    assert list(ours.summary().index) == ["Intercept", "v", "sigma2"]
    np.testing.assert_allclose(ours.predict(table).compute(), memory.predict(rows), atol=0.03)


def test_text_that_may_be_codes_stays_a_factor(data):
    rows = data[::80].assign(v=lambda d: (d["site"] % 3).astype(str))
    with pytest.warns(cosreg.CosregWarning, match=r"whole numbers.*C\(v\)"):
        cosreg.Model("y ~ v", dd.from_pandas(rows, npartitions=2), family="gaussian")
    cosreg.Model("y ~ C(v)", dd.from_pandas(rows, npartitions=2), family="gaussian")


@pytest.mark.slow
def test_a_saved_fit_holds_the_sample_and_opens_without_dask(data, upper, tmp_path):
    upper.save(path := tmp_path / "fit.nc")
    script = (
        f"import sys, cosreg; print(cosreg.load({str(path)!r}), 'dask.dataframe' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "24,000 rows, by quadratic" in printed
    assert "keeps a sample of 3,0" in printed
    assert printed.endswith("False\n")
    for copy in cosreg.load(path), pickle.loads(pickle.dumps(upper)):
        pd.testing.assert_frame_equal(copy.predict(data[:5]), upper.predict(data[:5]))
        with pytest.warns(cosreg.CosregWarning, match="keeps a sample"):
            found = copy.average().table["estimate"].item()
        assert found == pytest.approx(upper.average(data).table["estimate"].item(), abs=0.03)
        assert copy.plot().axes


def test_what_needs_the_rows_in_one_place_is_refused_at_once(data, upper):
    table = split(data).map_partitions(lambda part: 1 / 0, meta=data[:0])
    for formula, options in (
        ("y ~ x", {"cluster": "site"}),
        ("y ~ s(x, shape='increasing')", {}),
        ("y ~ (1 | site) + (1 | g)", {}),
    ):
        with pytest.raises(cosreg.InputError, match=r"in one place.*compute"):
            cosreg.Model(formula, table, **options)
    model = upper.model
    for request in (
        upper.loo,
        model.to_pymc,
        lambda: model.fit("nuts"),
        lambda: cross_validate(model),
    ):
        with pytest.raises(cosreg.InputError, match=r"in one place.*compute"):
            request()


@pytest.mark.parametrize(("name", "cell"), [("x", np.nan), ("x", "n/a"), ("count", -1)])
def test_a_bad_cell_is_named_with_its_partition(data, name, cell):
    spoilt = data.astype({name: object if isinstance(cell, str) else float})
    spoilt.loc[15_000, name] = cell
    with pytest.raises(cosreg.InputError, match=rf"In partition 3: .*'{name}'"):
        cosreg.Model("count ~ s(x)", split(spoilt), family="poisson")


def test_dropped_rows_are_counted_even_if_a_whole_partition_goes(data):
    spoilt = data.assign(x=data["x"].where(data.index >= 50))
    with pytest.warns(cosreg.CosregWarning, match="Dropped 50 of 24,000"):
        model = cosreg.Model("y ~ x", split(spoilt), missing="drop", quantile=0.8)
    assert "23,950 rows" in str(model)


@pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
def test_a_poor_quadratic_is_reported(data):
    none = data.assign(count=data["count"] * (data["g"] != "rare"))
    with pytest.warns(cosreg.ConvergenceWarning, match="Dask table is unreliable"):
        result = cosreg.Model("count ~ g", split(none), family="poisson").fit(seed=1, **RUN)
    assert "NOT RELIABLE" in str(result)


def test_a_rare_kind_of_response_reaches_the_sample(data):
    rare = data.assign(y=np.exp(data["y"]) * (data.index % 8000 != 5))
    result = fit(cosreg.Model("y ~ x", split(rare), family="gamma", zero="1"), **RUN)
    chance = result.probability(data[:1], above=0)
    assert chance["lower"].item() < 1 - 3 / ROWS < chance["upper"].item()


def test_the_command_takes_a_folder_or_a_glob(data, tmp_path, capsys):
    split(data).to_parquet(tmp_path)
    for source in tmp_path, tmp_path / "*.parquet":
        main(["fit", str(source), "event ~ g", "--family", "logit", "--draws", "200"])
        assert "24,000 rows, by quadratic" in capsys.readouterr().out


@pytest.mark.slow
def test_a_lost_worker_changes_nothing(data, tmp_path):
    from distributed import Client

    def exit_once(part, marker, start):
        if Path(start).exists() and part["x"].max() > 0.99 and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return part

    data = data[["x", "g", "y"]][::4]
    marker, start = str(tmp_path / "ended"), tmp_path / "start"
    table = split(data, (0, 900, 3000)).map_partitions(exit_once, marker, str(start), meta=data[:0])
    model = cosreg.Model("y ~ s(x, basis=12)", table, quantile=0.9)
    expected = fit(model, **RUN).summary()
    with Client(
        n_workers=2, threads_per_worker=1, dashboard_address=None, local_directory=tmp_path
    ):
        start.touch()
        found = fit(model, **RUN).summary()
    assert Path(marker).exists()
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("grade", {"family": "multinomial"}),
        ("grade", {"family": "ordinal", "spread": "x"}),
        ("time", {"family": "cox", "event": "event", "entry": "start"}),
    ],
)
def test_classes_and_hazards_are_those_in_memory_and_raise_no_alarm(data, response, options):
    table = data.assign(grade=np.digitize(data["y"], [-1, 0, 1]), time=np.exp(data["y"]))
    table = table.assign(start=table["w"] / 10).query("time > start and g != 'rare'")
    ours, memory = (
        fit(cosreg.Model(f"{response} ~ {TERMS}", own, **options), **RUN)
        for own in (split(table), table)
    )
    assert "NOT RELIABLE" not in str(ours)
    ours, memory = (own.contrast("g", data=table[::99], ratio=True).table for own in (ours, memory))
    sd = (memory["upper"] - memory["lower"]) / 3.29
    assert (np.abs(ours["estimate"] - memory["estimate"]) / sd).max() < 0.3
