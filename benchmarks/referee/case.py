"""One model with its table, and what a fit of it answered."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import cosreg
from referee.routes import routes_of, watching
from referee.terms import MAP, with_history

SHORT = {"chains": 2, "draws": 500, "tune": 300}
QUIET = {"cores": 1, "progressbar": False}
_PROBES, _MOST_AVERAGED = 300, 3500  # rows


@dataclass
class Case:
    seed: int
    table: pd.DataFrame
    """Beside the model's columns it has each term's `effect_x`, and the `truth` without flaws."""
    options: dict[str, Any]
    terms: list[str] = field(default_factory=list)
    at: dict[str, Any] = field(default_factory=dict)
    """The family's true parameters, while the table is being made."""
    flaws: tuple[str, ...] = ()
    """What the table has and the model lacks."""

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join(self.terms)

    @property
    def data(self) -> pd.DataFrame:
        table = with_history(self.table)
        if self.options.get("missing") != "drop":
            return table
        return pd.concat([table, self.table[:3].assign(z=np.nan)], ignore_index=True)

    @property
    def probes(self) -> np.ndarray:
        """The positions of the rows at which fits are compared."""
        return np.unique(np.linspace(0, len(self.table) - 1, _PROBES).astype(int))

    def but(self, table: pd.DataFrame | None = None, **options: Any) -> "Case":
        """With another table or other options; None takes an option away."""
        kept = {name: own for name, own in (self.options | options).items() if own is not None}
        return replace(self, table=self.table if table is None else table, options=kept)

    def __str__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items()).replace(
            repr(MAP), "MAP"
        )
        flaws = f", with {' and '.join(self.flaws)}" if self.flaws else ""
        return f'Model("{self.formula}", table, {options})  # {len(self.table):,} rows{flaws}'


@dataclass
class Answer:
    case: Case
    fit: cosreg.Fit
    rows: pd.DataFrame
    said: list[warnings.WarningMessage]

    @cached_property
    def curve(self) -> np.ndarray:
        """By chain, draw and row. Of several classes it is the first's."""
        drawn = self.fit.predict_draws(self.rows, extrapolate="allow")
        return drawn.isel({"class": 0}, missing_dims="ignore").to_numpy()

    @cached_property
    def questions(self) -> dict[str, np.ndarray]:
        data = self.rows if len(self.case.table) > _MOST_AVERAGED else None
        asked = {
            "average": self.fit.average(data),
            "contrast": self.fit.contrast("f", data=data),
            "slope": self.fit.slope("z", data=data),
        }
        shape = (*self.curve.shape[:2], -1)
        return {name: own.draws.to_numpy().reshape(shape) for name, own in asked.items()}


@contextmanager
def listening() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        yield said


@dataclass
class Hearing:
    """Fits a case and its variants, and gathers the routes that they take."""

    routes: set[str] = field(default_factory=set)
    said: list[warnings.WarningMessage] = field(default_factory=list)
    fits: int = 0

    def fit(self, case, method="auto", *, rows=None, data=None, run=SHORT) -> Answer:
        self.fits += 1  # so that two fits never agree by sharing their random numbers
        with listening() as said, watching() as ran:
            model = cosreg.Model(case.formula, case.data if data is None else data, **case.options)
            fit = model.fit(method, seed=10 * case.seed + self.fits, **run, **QUIET)
        self.routes |= routes_of(fit, ran)
        self.said += said
        return Answer(case, fit, case.table.iloc[case.probes] if rows is None else rows, said)
