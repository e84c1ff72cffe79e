"""The calibrated scale of the quantile family."""
