"""Small example tables. SOURCES.md, beside them, gives each one's origin and licence."""

from pathlib import Path

import pandas as pd

from cosreg.models.basics.errors import InputError

__all__ = ["load", "names"]

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(path.stem for path in _FOLDER.glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """An example table, by name."""
    if name not in names():
        raise InputError(f"There is no example {name!r}. The examples are {', '.join(names())}.")
    return pd.read_csv(_FOLDER / f"{name}.csv")
