"""Whether to trust a fit: convergence, agreement between samplers, calibration and evidence."""

from cosreg.diagnostics.comparison import compare_samplers
from cosreg.diagnostics.evidence.estimate import Evidence, compare_evidence, log_evidence
from cosreg.diagnostics.residuals import check_residuals
from cosreg.diagnostics.shares import check_quantile
from cosreg.diagnostics.validation import cross_validate

__all__ = [
    "Evidence",
    "check_quantile",
    "check_residuals",
    "compare_evidence",
    "compare_samplers",
    "cross_validate",
    "log_evidence",
]
