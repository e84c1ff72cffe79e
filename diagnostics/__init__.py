"""Whether to trust a fit: convergence, agreement between samplers, calibration and evidence."""

from cosreg.diagnostics.comparison import compare_samplers

__all__ = ["compare_samplers"]
