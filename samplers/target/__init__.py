"""A posterior as the samplers see it: its rows, its columns, its loss and its prior."""
