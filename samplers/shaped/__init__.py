"""Shapes on the compiled sampler."""
