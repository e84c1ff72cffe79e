"""What loo and the evidence are densities of: y itself, even where the model is of log(y)."""

from dataclasses import dataclass, replace

import numpy as np

from cosreg.diagnostics.evidence.estimate import Evidence, digest
from cosreg.models.basics.arrays import Array
from cosreg.models.basics.errors import warn
from cosreg.models.response import is_transformed, response_transform
from cosreg.samplers.specification import Specification


@dataclass(frozen=True)
class ScoredResponse:
    values: Array
    weights: Array
    log_jacobian: Array
    """What each row adds to the model's log-likelihood, with its weight."""
    expression: str | None = None
    """The response, if it has no Jacobian and is scored as it stands."""

    @classmethod
    def of(cls, specification: Specification) -> "ScoredResponse":
        design, regression = specification.design, specification.assembled
        weights = regression.weights
        plain = cls(regression.y, weights, np.zeros(len(weights)))
        if not is_transformed(design, regression.family):
            return plain
        transform = response_transform(design, specification.frame)
        if transform and np.isfinite(log_jacobian := transform.log_jacobian()).all():
            log_jacobian = np.where(regression.marks.get("censored", 0), 0, log_jacobian)
            return cls(transform.values, weights, weights * log_jacobian)
        return replace(plain, expression=regression.response)

    def warn_if_transformed(self) -> None:
        if self.expression:
            warn_of_scale(self.expression)

    def evidence(self, of_model: Evidence) -> Evidence:
        self.warn_if_transformed()
        y, weights = self.values, self.weights
        return replace(
            of_model,
            log_evidence=of_model.log_evidence + float(self.log_jacobian.sum()),
            data_digest=digest([y] if (weights == 1).all() else [y, weights, y * weights]),
        )


def warn_of_scale(response: str) -> None:
    warn(
        f"This score is on the scale of {response}, which is not a monotone function of one "
        "column with a finite slope at every row. Compare it only with fits of the same response."
    )
