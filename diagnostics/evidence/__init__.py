"""Marginal likelihoods, by bridge sampling and its relatives."""
