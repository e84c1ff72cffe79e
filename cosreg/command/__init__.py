"""The `cosreg` command, and the readers of its tables."""

from cosreg.command.cli import main

__all__ = ["main"]
