import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import wave
from disk import room_for

import cosreg
from cosreg.command import main


def test_the_first_example_runs_cleanly_without_pymc(tmp_path):
    script = "import sys; from cosreg.command import main; main(); assert 'pymc' not in sys.modules"
    arguments = [
        "mcycle",
        "accel ~ s(times)",
        "--quantile",
        "0.1",
        "0.5",
        "0.9",
        "--plot",
        "fit.png",
        "--seed",
        "1",
    ]
    done = subprocess.run(
        [sys.executable, "-c", script, "fit", *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower()
    assert ["Terms", "0.1", "quantile", "0.5", "quantile", "0.9", "quantile"] in map(
        str.split, done.stdout.splitlines()
    )
    assert "gamma_times" not in done.stdout
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv", "y ~ x"], "neither a file nor an example"),
        (["fit", "mcycle", "accel ~ s(time)"], "Did you mean 'times'"),
        (["fit", "mcycle", "accel ~ times", "--quantile", "90"], "write 0.9"),
        (["fit", "airquality", "Ozone ~ Wind"], "37 in 'Ozone'"),
        (["fit", "mcycle", "accel ~ times", "--plot", "no/folder.png"], "no folder"),
        (["fit", "mcycle"], "FORMULA"),
    ],
)
def test_an_error_is_one_line_and_a_failing_status(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    error = capsys.readouterr().err
    assert stop.value.code != 0
    assert message in error
    assert error.count("\n") == 1


@pytest.mark.parametrize(
    "options",
    [
        ["--quantile", "0.2", "0.8"],
        ["--family", "student", "--method", "vb"],
        ["--family", "gaussian", "--method", "exact", "--normal-gamma", "0", "0.01", "1", "1"],
    ],
)
def test_a_saved_fit_summarises_and_predicts_and_text_stays_text(options, tmp_path, capsys):
    names = {"a": "=1+1", "b": "[bold]$x^$", "c": "\x1b[2J"}
    data = wave().replace({"g": names})
    table = str(tmp_path / "t.csv")
    saved = str(tmp_path / "f.nc")
    data.to_csv(table, index=False)
    main(
        [
            "fit",
            table,
            "y ~ 0 + g + x",
            "--seed",
            "1",
            "--out",
            saved,
            "--plot",
            str(tmp_path / "p.svg"),
            *options,
        ]
    )
    printed = capsys.readouterr().out
    assert "g[[bold]$x^$]" in printed
    assert "\x1b" not in printed
    main(["summary", saved])
    assert capsys.readouterr().out == printed
    main(["summary", saved, "--parameters"])
    longer = capsys.readouterr().out
    assert longer.startswith(printed)
    assert "95%" in longer
    assert "\x1b" not in longer
    main(["predict", saved, table])
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = cosreg.load(saved).predict(data)
    np.testing.assert_allclose(predicted.iloc[:, 2:], expected)
    assert "'=1+1" in set(predicted["g"])


@pytest.mark.parametrize(
    "codes",
    [("02134", "10001", "00501"), ("1.1", "1.10", "2"), [f"{10**17 + k}" for k in range(3)]],
)
def test_codes_keep_their_spelling(codes, tmp_path, capsys):
    data = wave().replace({"g": dict(zip("abc", codes, strict=True))})
    table, saved = str(tmp_path / "t.csv"), str(tmp_path / "f.nc")
    data.to_csv(table, index=False)
    main(["fit", table, "y ~ 0 + C(g)", "--method", "vb", "--out", saved])
    capsys.readouterr()
    main(["predict", saved, table])
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"g": str})
    assert predicted["g"].tolist() == data["g"].tolist()
    assert predicted["estimate"].nunique() == 3


def test_redirected_output_loses_no_character(tmp_path, monkeypatch):
    table, saved, plot = (str(tmp_path / name) for name in ("t.csv", "f.nc", "p.svg"))
    wave().replace({"g": {"a": "Łódź"}}).to_csv(table, index=False)
    for arguments in (
        ["fit", table, "y ~ 0 + g", "--method", "vb", "--out", saved, "--plot", plot],
        ["predict", saved, table],
    ):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
        main(arguments)
        assert "Łódź" in written.getvalue().decode()
    assert (tmp_path / "p.svg").stat().st_size


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_header_matches_whatever_its_capitals_if_only_one_fits(write, tmp_path, capsys):
    table, saved = str(tmp_path / "t"), str(tmp_path / "f.nc")
    data = wave().rename(columns={"x": "LOAD", "z": "W"})
    write(data, table)
    fit = ["fit", table, "y ~ load", "--weights", "w", "--method", "vb", "--out", saved]
    main(fit)
    capsys.readouterr()
    main(["predict", saved, table])
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out))["load"], data["LOAD"]
    )
    write(data.assign(Load=1), table)
    with pytest.raises(SystemExit):
        main(fit)
    assert "'LOAD', 'Load'" in capsys.readouterr().err


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_times_keep_their_offsets_through_predict(write, tmp_path, capsys):
    table, saved, data = str(tmp_path / "t"), str(tmp_path / "f.nc"), wave()
    data["t"] = pd.date_range("2024-03-30", periods=len(data), freq="h", tz="Europe/Paris")
    write(data, table)
    main(["fit", table, "y ~ t", "--method", "vb", "--out", saved])
    capsys.readouterr()
    main(["predict", saved, table])
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert predicted["t"].tolist() == [str(time) for time in data["t"]]
    np.testing.assert_allclose(predicted.iloc[:, 1:], cosreg.load(saved).predict(data))


@pytest.mark.filterwarnings("default:The residuals run in streaks")
def test_a_warning_of_streaks_suggests_flags_and_a_smooth(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x, y = rng.permutation(300), rng.normal(size=100).repeat(3) + 0.1 * rng.normal(size=300)
    pd.DataFrame({"x": x, "y": y[x]}).to_csv(tmp_path / "runs.csv", index=False)
    main(["fit", str(tmp_path / "runs.csv"), "y ~ x", "--family", "gaussian", "--seed", "1"])
    advice = (
        "add ar(x); or, only to widen the bands, give --serial 'x'. "
        "For groups of related rows, use --cluster. Or the formula may lack s(x)."
    )
    assert advice in capsys.readouterr().err


def test_a_full_disk_is_an_error_and_spoils_no_older_plot(tmp_path, monkeypatch, capsys):
    saved, plot = str(tmp_path / "f.nc"), tmp_path / "p.svg"
    fit = ["fit", "engel", "foodexp ~ income", "--method", "vb", "--draws", "50"]
    main([*fit, "--out", saved])
    plot.write_text("old")
    for arguments in fit, ["slope", saved, "income"]:
        with pytest.raises(SystemExit, match="1"), room_for(2000):
            main([*arguments, "--plot", str(plot)])
        assert "p.svg" in capsys.readouterr().err
        assert plot.read_text() == "old"
    with (tmp_path / "out.csv").open("wb", buffering=0) as unbuffered:
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(unbuffered, write_through=True))
        given = sys.stdout  # or it would close the file
        with pytest.raises(SystemExit, match="1"), room_for(2000):
            main(["predict", saved, "engel"])
        given.detach()
    assert "too large" in capsys.readouterr().err


def test_new_dates_are_read_in_the_century_that_was_fitted(tmp_path, capsys):
    table, saved = tmp_path / "t.csv", str(tmp_path / "f.nc")
    data = wave().assign(born=lambda d: pd.date_range("1922-03-14", "1995-03-14", len(d)))
    data.to_csv(table, index=False, date_format="%d-%b-%y")
    main(["fit", str(table), "y ~ born", "--method", "vb", "--out", saved])
    assert "read as 1922 to 1995" in capsys.readouterr().err
    table.write_text("born\n14-Mar-24\n")
    main(["predict", saved, str(table)])
    assert "\n1924-03-14," in capsys.readouterr().out


def test_several_levels_give_chances_marginal_effects_and_scores(tmp_path, capsys):
    table, saved, data = str(tmp_path / "t.csv"), str(tmp_path / "f.nc"), wave(300)
    data.assign(y=data["y"] + 4 * data["x"] * data["z"]).to_csv(table)
    levels = ["--quantile", "0.05", "0.25", "0.5", "0.75", "0.95", "--method", "vb"]
    main(["fit", table, "y ~ s(x) + z", *levels, "--interactions", "--draws=50", "--out", saved])
    assert capsys.readouterr().out.startswith("y ~ s(x) + z + s(x, z, basis=(6, 0)): ")
    fits, rows, allow = cosreg.load(saved), pd.read_csv(table), "--extrapolate=allow"
    for arguments, expected in {
        ("score", table): fits.score(rows).to_frame().T,
        ("predict", table, "--quantile", "0.3", "0.6"): fits.predict(rows, quantile=[0.3, 0.6]),
        ("predict", table, "--above=1", allow): fits.probability(above=1, extrapolate="allow"),
        ("contrast", "z", "--marginal", "0.3", "0.6"): fits.contrast(
            "z", marginal=[0.3, 0.6]
        ).table,
        ("slope", "z", "--above=0"): fits.slope("z", above=0).table,
    }.items():
        main([arguments[0], saved, *arguments[1:]])
        printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
        np.testing.assert_allclose(printed.iloc[:, -expected.shape[1] :], expected, atol=1e-9)
