"""The kernel cache, on a copy of the package that is laid out as pip installs it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cosreg

# It calls a kernel in another file.
CALLER = """
from cosreg.models.compiled import kernel
from cosreg.samplers.kernels.coefficients import fill_term_sd

@kernel
def room(order, sd):
    fill_term_sd(-1e9, 0.0, order, sd)
    return sd[0]
"""
SCRIPT = (
    "from cosreg.caller import room; import numpy as n; print(n.log(room(*n.ones((2, 1)))).round())"
)


@pytest.fixture
def site(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(cosreg.__file__).parent, tmp_path / "site" / "cosreg", ignore=skipped)
    (tmp_path / "site" / "cosreg" / "caller.py").write_text(CALLER)
    return tmp_path / "site"


def start(site, cache):
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-B", "-c", SCRIPT]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=site, env=environment, **pipes)


def test_an_edit_to_a_called_kernel_takes_effect_and_the_package_stays_clean(site):
    cache, files = site.with_name("cache"), set(site.rglob("*"))
    together = [start(site, cache) for _ in range(2)]
    assert [process.communicate()[0] for process in together] == ["-150.0\n", "-150.0\n"]
    assert start(site, cache).communicate() == ("-150.0\n", "")

    (source,) = site.rglob("kernels/coefficients.py")
    source.write_text(source.read_text().replace("/ 2, LOWEST_LOG_SD", "/ 2, -9.0"))
    assert start(site, cache).communicate()[0] == "-9.0\n"

    for path in cache.rglob("*.kernel"):
        path.write_bytes(path.read_bytes()[:-9])
    assert start(site, cache).communicate()[0] == "-9.0\n"
    assert set(site.rglob("*")) == files


def test_without_a_writable_folder_it_compiles_and_says_so_once(site):
    site.with_name("file").touch()
    printed, said = start(site, site.with_name("file") / "cache").communicate()
    assert printed == "-150.0\n"
    assert said.count("cannot be written") == 1
