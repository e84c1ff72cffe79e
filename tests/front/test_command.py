import subprocess
import sys

import pytest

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
    assert done.stdout.count("gamma_times") == 3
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
