"""A posterior as the samplers see it: its rows, its loss, and one quadratic fit to that."""
