"""Variational Bayes: coordinate ascent on a mean-field bound, then a correction of its spread."""
