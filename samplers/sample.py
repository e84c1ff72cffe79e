"""What every method takes and gives."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosreg.models.arrays import Draws
from cosreg.models.errors import InputError, check_count, listing


@dataclass(frozen=True)
class Run:
    """How much to sample, and how."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    seed: int | None = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        for option, least in ("draws", 1), ("tune", 0), ("chains", 1), ("cores", 1), ("seed", 0):
            value = getattr(self, option)
            if value is not None or option not in ("cores", "seed"):
                object.__setattr__(self, option, check_count(option, value, least))

    @property
    def workers(self) -> int:
        available = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        return min(self.chains, self.cores or available or 1)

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

    def require_finite(self) -> "Sample":
        if broken := [name for name, values in self.draws.items() if not np.isfinite(values).all()]:
            raise InputError(
                f"The sampler broke down: some draws of {listing(broken)} are not finite. Look for "
                "extreme values in the data, the weights or the priors."
            )
        return self
