from importlib import import_module
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings

import cosreg

matplotlib.use("agg")
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).parents[2] / "shared"


def pytest_configure():
    # ArviZ 0.x writes a file at its first import of the day, and parallel workers race for it.
    import_module("arviz")


@pytest.fixture(scope="session")
def shared():
    """Reads a table from the reference data that may lie beside the checkout."""

    def read(name, folder="data"):
        path = SHARED / folder / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"the reference data ({folder}/{name}.csv) is not beside the checkout")
        return pd.read_csv(path)

    return read


@pytest.fixture(scope="session")
def mcycle():
    return cosreg.datasets.load("mcycle")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
