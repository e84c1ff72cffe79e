"""The kernel cache, on a copy of the package that is laid out as pip installs it."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import psutil
import pytest

import cosreg
from cosreg.models.compiled import kernel
from cosreg.models.compiled.elementary import exp
from cosreg.models.compiled.fingerprint import fingerprint
from cosreg.models.compiled.linking import compile_until
from cosreg.samplers.target.problem import State

# It calls a kernel in another file.
CALLER = """
from cosreg.models.compiled import kernel
from cosreg.callee import fill

@kernel
def room(sd):
    fill(sd)
    return sd[0]
"""
CALLEE = """
from cosreg.models.compiled import kernel

LOWEST = -150.0

@kernel
def fill(sd) -> None:
    sd[0] = LOWEST
"""
SCRIPT = "from cosreg.caller import room; import numpy as n; print(room(n.ones(1)))"


@pytest.fixture
def site(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(cosreg.__file__).parent, tmp_path / "site" / "cosreg", ignore=skipped)
    (tmp_path / "site" / "cosreg" / "caller.py").write_text(CALLER)
    (tmp_path / "site" / "cosreg" / "callee.py").write_text(CALLEE)
    return tmp_path / "site"


def start(site, cache, script=SCRIPT):
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-B", "-c", script]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=site, env=environment, stdin=subprocess.PIPE, **pipes)


@pytest.mark.slow
def test_an_edit_to_a_called_kernel_takes_effect_and_the_package_stays_clean(site):
    cache, files = site.with_name("cache"), set(site.rglob("*"))
    together = [start(site, cache) for _ in range(2)]
    assert [process.communicate()[0] for process in together] == ["-150.0\n", "-150.0\n"]
    assert start(site, cache).communicate() == ("-150.0\n", "")

    (source,) = site.rglob("callee.py")
    source.write_text(source.read_text().replace("-150.0", "-9.0"))
    assert start(site, cache).communicate()[0] == "-9.0\n"

    for path in cache.rglob("*.kernel"):
        path.write_bytes(path.read_bytes()[:-9])
    assert start(site, cache).communicate()[0] == "-9.0\n"
    assert set(site.rglob("*")) == files


@pytest.mark.slow
def test_without_a_writable_folder_it_compiles_and_says_so_once(site):
    site.with_name("file").touch()
    printed, said = start(site, site.with_name("file") / "cache").communicate()
    assert printed == "-150.0\n"
    assert said.count("cannot be written") == 1


@pytest.mark.parametrize(
    ("setting", "value"), [("OPT", 0), ("LOOP_VECTORIZE", 0), ("DEBUGINFO_DEFAULT", 1)]
)
def test_a_setting_that_changes_the_machine_code_changes_the_key(setting, value, monkeypatch):
    usual = fingerprint(exp.inner, (), None)
    monkeypatch.setattr(numba.config, setting, value)
    assert fingerprint(exp.inner, (), None) != usual


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(cosreg.InputError, match="NUMBA_DISABLE_JIT"):
        exp(1.0)


@kernel
def uncompilable(values) -> None:
    values.no_such_method()


@kernel
def branching(values, taken) -> None:
    values[0] += 1
    if taken:
        uncompilable(values)


def test_a_kernel_is_compiled_only_when_it_is_reached():
    values = np.zeros(1)
    branching(values, False)
    assert values[0] == 1
    with pytest.raises(numba.TypingError, match="no_such_method"):
        branching(values, True)


def test_a_stopped_thread_compiles_no_more():
    (stopped := threading.Event()).set()
    with ThreadPoolExecutor(1, "", compile_until, (stopped,)) as pool:
        error = pool.submit(branching, np.zeros(1), True).exception()
    assert isinstance(error, KeyboardInterrupt)


def test_calls_hold_no_reference_to_their_arguments():
    state, rng = State(np.zeros(3), np.zeros((1, 2)), np.ones(1)), np.random.default_rng(1)
    held = state.scale, rng, rng.bit_generator
    before = list(map(sys.getrefcount, held))
    drawn = [scaled_draw(rng, state) for _ in range(3)]
    assert drawn == list(np.random.default_rng(1).random(3))
    assert list(map(sys.getrefcount, held)) == before


@kernel
def scaled_draw(rng, state) -> float:
    return state.scale[0] * rng.random()


# The fit stops after one kernel, whose callees are then left to the second process.
AHEAD = """
import numpy as np
from cosreg.caller import idle
from cosreg.models.compiled import ahead
with ahead.compiling_ahead(True, niceness=0):
    idle(np.ones(1), False)
    print(flush=True), input()
input()
"""
IDLE = """
@kernel
def idle(sd, taken) -> None:
    if taken:
        fill(sd)
"""


@pytest.mark.parametrize("killed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_second_process_compiles_ahead_and_ends_with_the_first(site, killed):
    (site / "cosreg" / "caller.py").write_text(CALLER + IDLE)
    cache, hung = site.with_name("cache"), time.monotonic() + 300
    with start(site, cache, AHEAD) as first:
        first.stdout.readline()
        (second,) = psutil.Process(first.pid).children()
        if killed:
            first.kill()
        else:
            while not list(cache.rglob("fill-*.kernel")):
                assert time.monotonic() < hung
                time.sleep(0.05)
            print(file=first.stdin, flush=True)
        with contextlib.suppress(psutil.NoSuchProcess):
            while second.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < hung
                time.sleep(0.05)
