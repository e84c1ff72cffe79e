"""Reading the tables that the command is given."""

from pathlib import Path

import pandas as pd

from cosreg import datasets
from cosreg.models.errors import InputError


def read_table(source: str) -> pd.DataFrame:
    """A file, or failing that an example."""
    if not Path(source).is_file():
        if source in datasets.names():
            return datasets.load(source)
        raise InputError(
            f"{source!r} is neither a file nor an example ({', '.join(datasets.names())})."
        )
    try:
        return pd.read_csv(source)
    except ValueError as error:
        raise InputError(f"{source} cannot be read as CSV: {error}") from error
