"""What a terminal shows during a fit."""

import re
import threading

import numba
import pytest

import cosreg
from cosreg.samplers.runtime.progress import Bar, paused, progress_bar

MCYCLE = "accel ~ s(times, basis=8)", cosreg.datasets.load("mcycle")
pytestmark = pytest.mark.filterwarnings("ignore::cosreg.CosregWarning")


@pytest.fixture(autouse=True)
def every_stage_is_drawn(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    for method in Bar.say, Bar.begin, Bar.note_compiling:

        def drawn(bar, *arguments, method=method):
            method(bar, *arguments)
            if bar.progress.live.is_started:
                bar.progress.refresh()

        monkeypatch.setattr(Bar, method.__name__, drawn)


def test_one_bar_covers_calibration_tuning_and_the_checks(capsys):
    cosreg.Model(*MCYCLE).fit(seed=1)
    shown = capsys.readouterr().err
    assert re.search("Calibrating.*Tuning.*Sampling.*Checking", shown, re.S)
    assert re.search(r"Sampling[^\r]*\d:\d\d:\d\d[^\r]*\d:\d\d:\d\d", shown)  # gone, and left
    assert shown.count("\x1b[?25l") == 1  # each bar hides the cursor


def test_fits_without_sweeps_are_counted(capsys):
    cosreg.fit_quantiles(*MCYCLE, [0.3, 0.7], method="vb", seed=1)
    assert "Fitting 2 of 2" in capsys.readouterr().err


def test_the_bar_says_what_is_being_compiled(capsys):
    def doubled(x):
        with numba.objmode(twice="intp"):
            twice = 2 * x
        return twice

    with progress_bar(True, "Tuning"):
        assert numba.njit(doubled)(1) == 2
    assert "compiling doubled" in capsys.readouterr().err


def test_a_bar_that_is_paused_or_unwanted_writes_nothing(capsys):
    with progress_bar(False, "Tuning"), paused():
        pass
    assert not capsys.readouterr().err
    before = set(threading.enumerate())
    with progress_bar(True, "Tuning"), paused():
        for thread in set(threading.enumerate()) - before:
            thread.join(10)
            assert not thread.is_alive()
