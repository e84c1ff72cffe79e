"""The readers of the command's tables."""
