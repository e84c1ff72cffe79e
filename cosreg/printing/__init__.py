"""Models and fits as text."""
