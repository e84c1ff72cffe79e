"""Priors: as users give them, as a term states its own, and as PyMC variables."""
