"""What cosreg has put into a PyMC model, kept so that its step methods can find it."""

from dataclasses import dataclass, field
from typing import Any

from cosreg.models.arrays import Tensor
from cosreg.models.families.base import Family
from cosreg.models.regression import Regression


@dataclass(frozen=True)
class LikelihoodPart:
    family: Family
    observed: Tensor
    mu: Tensor
    scale: Tensor
    latent: Tensor | None


@dataclass
class Record:
    """A whole regression with its variables, or the parts of a user's own model."""

    regression: Regression | None = None
    observed: Tensor | None = None
    variables: list[Tensor] = field(default_factory=list)
    likelihoods: list[LikelihoodPart] = field(default_factory=list)


def record_of(graph: Any) -> Record:
    """A copy of a model starts with an empty record, since it may have been changed."""
    record: Record = vars(graph.root).setdefault("_cosreg_record", Record())
    return record
