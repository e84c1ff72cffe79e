"""Compiled algorithms on plain arrays, one to a file."""
