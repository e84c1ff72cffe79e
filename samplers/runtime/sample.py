"""What every method takes and gives."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cosreg.models.basics.arrays import Array, Draws
from cosreg.models.basics.errors import (
    InputError,
    check_count,
    check_probability,
    listing,
    suggestion,
)
from cosreg.models.families.quantile import Quantile
from cosreg.models.regression import Regression


@dataclass(frozen=True)
class Run:
    """How much to sample, and how."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    seed: int | None = None
    progressbar: bool = False
    target_accept: float | None = None

    def __post_init__(self) -> None:
        for option, least in ("draws", 1), ("tune", 0), ("chains", 1), ("cores", 1), ("seed", 0):
            value = getattr(self, option)
            if value is not None or option not in ("cores", "seed"):
                object.__setattr__(self, option, check_count(option, value, least))
        if self.target_accept is not None:
            rate = check_probability("target_accept", self.target_accept)
            object.__setattr__(self, "target_accept", rate)

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Run":
        """From the keywords of `Model.fit`, with its defaults."""
        known = [field.name for field in fields(cls)]
        for option in options.keys() - known:
            hint = suggestion(option, ["method", "executor", *known])
            raise InputError(f"There is no option {option!r}. {hint}")
        return cls(**{"progressbar": True, **options})

    @property
    def usable_cores(self) -> int:
        available = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        return self.cores or available or 1

    @property
    def workers(self) -> int:
        return min(self.chains, self.usable_cores)

    def for_level_of(self, regression: Regression) -> "Run":
        """Levels that shared their random numbers would have differences far too certain."""
        if self.seed is None or not isinstance(regression.family, Quantile):
            return self
        entropy = [self.seed, round(regression.family.quantile * 1e12)]
        return replace(self, seed=int(np.random.default_rng(entropy).integers(2**63)))

    def pymc_seed(self) -> int:
        """In the range that PyMC and nutpie both take."""
        return int(np.random.default_rng(self.seed).integers(1, 2**31))

    def generators(self) -> list[np.random.Generator]:
        """One for each chain, whatever thread or process will run it."""
        return np.random.default_rng(self.seed).spawn(self.chains)


@dataclass(frozen=True)
class Sample:
    draws: Draws
    """By chain and draw."""
    seconds: float
    """Processor time summed over the chains, with tuning and without compilation."""
    statistics: Draws = field(default_factory=dict)
    """The sampler's own statistics, by chain and draw."""
    notes: dict[str, Any] = field(default_factory=dict)
    """Whatever else the method has to report, as plain values."""
    convergence: pd.DataFrame | None = None
    """The table for the monitored quantities, if the method has computed it already."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Chains, and draws in each."""
        return tuple(self.draws["beta"].shape[:2])

    def require_finite(self) -> "Sample":
        if broken := [name for name, values in self.draws.items() if not np.isfinite(values).all()]:
            raise InputError(
                f"The sampler broke down: some draws of {listing(broken)} are not finite. Look for "
                "extreme values in the data, the weights or the priors."
            )
        return self


def flatten(draws: Draws) -> Draws:
    """The draws with chain and draw merged into one axis."""
    return {k: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:]) for k, v in draws.items()}


def elements(name: str, draws: Array, coordinates: Iterable[Any]) -> Draws:
    """Each element's draws by chain, labelled as ArviZ would."""
    found: Draws = {}
    values = draws.astype(float).reshape(*draws.shape[:2], -1)
    for index, labels in enumerate(product(*coordinates)):
        label = f"{name}[{', '.join(map(str, labels))}]" if labels else name
        found[f"{label} ({index})" if label in found else label] = values[..., index]
    return found
