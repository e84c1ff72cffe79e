"""The reference data, which lies beside the checkout, and the way results are printed."""

import os
import sys
from pathlib import Path

import pandas as pd

FOLDER = Path(os.environ.get("COSREG_SHARED", Path(__file__).parents[2] / "shared"))


def read(name: str, folder: str = "data") -> pd.DataFrame:
    path = FOLDER / folder / f"{name}.csv"
    if not path.exists():
        sys.exit(f"{path} is missing. Set COSREG_SHARED to the folder that holds data/.")
    return pd.read_csv(path)


def show(rows: list[dict[str, object]] | pd.DataFrame, digits: int = 3) -> None:
    print(pd.DataFrame(rows).round(digits).to_string(index=False), flush=True)
