"""The released names, arguments and flags. A later release may add to them, and nothing else."""

import inspect
import math
from operator import attrgetter
from pathlib import Path

import pytest

import cosreg
import cosreg.sklearn
from cosreg.command import main


def recorded(name):
    """The lines that any release left in a file of this name."""
    files = sorted(Path(__file__).parent.rglob(name))
    return list(dict.fromkeys(line for path in files for line in path.read_text().splitlines()))


SIGNATURES = recorded("signatures.txt")
NAMES = """InputError CosregWarning ConvergenceWarning Fit.idata Fit.elbo samplers.SweepStep
samplers.ScaleStep samplers.LatentStep samplers.CoefficientStep samplers.Tau2Step
samplers.GammaStep"""
FILE_FLAGS = "--encoding --decimal --dates --sheet"
FLAGS = {
    "fit": "--family --quantile --df --weights --missing --normal-gamma --method --draws --tune "
    f"--seed --plot --out {FILE_FLAGS}",
    "predict": f"--prob --extrapolate {FILE_FLAGS}",
    "summary": "--help",
    "contrast": "--help",
    "slope": "--help",
}


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_every_released_call_still_binds_in_the_same_way(line):
    name, _, arguments = line.partition("(")
    released = inspect.signature(eval(f"lambda {arguments[:-1]}: 0", {"nan": math.nan})).parameters
    current = inspect.signature(attrgetter(name)(cosreg)).parameters
    for position, old in enumerate(released.values()):
        new = current[old.name]
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert (new.kind, list(current).index(old.name)) == (old.kind, position)
        assert old.default is old.empty or repr(new.default) == repr(old.default)
    added = [new for new in current.values() if new.name not in released]
    assert all(new.default is not new.empty or new.kind == new.VAR_KEYWORD for new in added)


@pytest.mark.parametrize("name", sorted({*NAMES.split(), *recorded("names.txt")}))
def test_every_released_name_is_there(name):
    assert attrgetter(name)(cosreg) is not None


@pytest.mark.parametrize("command", FLAGS)
def test_every_released_flag_is_there(command, capsys):
    main([command, "--help"])
    later = (line.split() for line in recorded("flags.txt"))
    flags = {flag for name, *listed in later if name == command for flag in listed}
    assert flags | set(FLAGS[command].split()) <= set(capsys.readouterr().out.split())
