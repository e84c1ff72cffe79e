"""Bands for a likelihood that gives the right estimate but not its variance."""
