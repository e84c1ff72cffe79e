"""Formulas, read as text and as arithmetic."""
