"""s(.), written out as the terms that a table's columns call for."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from cosreg.models.columns.table import Column
from cosreg.models.formula.bars import masked

LEAST_DISTINCT = 5  # with fewer values, the prior would decide a smooth's shape
_SMOOTH_OF_DOT = re.compile(r"(?<![\w.])s\s*\(\s*\.\s*((?:,\s*\w+\s*=(?:[^()]|\([^()]*\))*)?)\)")


def replace_smooths_of_dot(text: str, terms: Callable[[str], str]) -> str:
    """`terms` is given the options of each s(.), such as ", basis=5"."""
    for match in reversed(list(_SMOOTH_OF_DOT.finditer(masked(text)))):
        before, after = text[: match.start()], text[match.end() :]
        written = terms(text[match.start(1) : match.end(1)])
        added = before.rstrip()[-1:] in "~+" and after.lstrip()[:1] in "+-"
        text = before + (written if added else f"({written})") + after
    return text


def default_terms(frame: pd.DataFrame, options: str) -> list[str]:
    """A smooth or a linear term for each column that is not constant or redundant."""
    terms, spanned = [], np.empty((len(frame), 0))
    for name, values in frame.items():
        column = Column.learn(values)
        x = column.numbers(values)
        if (distinct := len(np.unique(x))) < 2:
            continue
        if column.kind != "factor":
            x = x - x.mean()
            rest = x - spanned @ (spanned.T @ x)
            if np.linalg.norm(rest) < 1e-8 * np.linalg.norm(x):  # as the last one-hot column is
                continue
            spanned = np.column_stack([spanned, rest / np.linalg.norm(rest)])
        smooth = column.kind != "factor" and distinct >= LEAST_DISTINCT
        terms.append(f"s({quoted(name)}{options})" if smooth else quoted(name))
    return terms


def quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
