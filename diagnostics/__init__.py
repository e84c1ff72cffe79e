"""Whether to trust a fit: convergence, agreement between samplers, calibration and evidence."""

from cosreg.diagnostics.comparison import compare_samplers
from cosreg.diagnostics.evidence import Evidence, compare_evidence, log_evidence

__all__ = ["Evidence", "compare_evidence", "compare_samplers", "log_evidence"]
