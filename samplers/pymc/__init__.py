"""Sampling through PyMC: NUTS, and cosreg's moves as step methods."""
