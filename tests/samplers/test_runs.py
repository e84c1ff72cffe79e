"""A run is whole or is no fit, and does not depend on names or on earlier runs."""

import _thread
import signal
import sys
import threading
import time

import numpy as np
import pymc as pm
import pytest
from cases import fit, wave

import cosreg
from cosreg.samplers import gibbs_steps


def interrupt_within(function, finished):
    """Ctrl-C, once the main thread has been inside `function` for a moment."""
    while not finished.wait(0.05):
        frame = sys._current_frames()[threading.main_thread().ident]  # noqa: SLF001 (documented)
        while frame and frame.f_code.co_name != function:
            frame = frame.f_back
        if frame:
            time.sleep(0.2)
            return _thread.interrupt_main()


@pytest.mark.parametrize(("method", "function"), [("steps", "_sample"), ("nuts", "wait")])
@pytest.mark.slow
def test_ctrl_c_gives_no_fit(method, function):
    finished = threading.Event()
    threading.Thread(target=interrupt_within, args=(function, finished)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(cosreg.Model("y ~ x", wave(5000), scale=1), method, draws=100_000, chains=2)
    finally:
        finished.set()


def test_draws_that_are_not_finite_give_no_fit():
    model = cosreg.Model("y ~ x", wave(), family="gaussian", precisions=np.full(200, 1e308))
    with pytest.raises(cosreg.InputError, match="not finite"), np.errstate(all="ignore"):
        fit(model, draws=10, tune=10)


@pytest.mark.slow
def test_any_name_passes_through_nuts_a_file_and_a_plot(tmp_path):
    data = wave(90).replace({"g": {"a": "Paris, TX", "b": "a/b $", "c": "Paris, TX"}})
    data = data.rename(columns={"x": "age, years", "y": "y, mm"})
    model = cosreg.Model("`y, mm` ~ s(`age, years`, by=g, basis=2)", data, family="gaussian")
    fit(model, "nuts", draws=50, tune=50, chains=1).save(tmp_path / "fit.nc")
    again = cosreg.load(tmp_path / "fit.nc")
    assert "tau2_age, years_g_Paris, TX" in again.idata.posterior
    again.plot().savefig(tmp_path / "fit.png")


def test_one_list_of_steps_gives_the_same_draws_twice():
    graph = cosreg.Model("y ~ s(x, basis=5)", wave(), scale=1).to_pymc()
    options = {"step": gibbs_steps(graph), "model": graph, "random_seed": 1, "quiet": True}
    options |= {"draws": 20, "tune": 130, "chains": 2, "compute_convergence_checks": False}
    one, *others = (
        pm.sample(cores=cores, progressbar=False, **options).posterior["beta"]
        for cores in (1, 1, 2)
    )
    for other in others:
        np.testing.assert_array_equal(one, other)


def test_ctrl_c_in_a_finaliser_stops_a_save_and_keeps_the_old_file(tmp_path, monkeypatch):
    class Handle:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def write(*_, **__):
        Handle()

    result = fit(cosreg.Model("y ~ x", wave(), family="gaussian"), "vb", draws=10)
    (path := tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr("xarray.DataTree.to_netcdf", write)
    with pytest.raises(KeyboardInterrupt):
        result.save(path)
    assert [found.read_bytes() for found in tmp_path.iterdir()] == [b"old"]
