"""The moves of a family's scale."""
