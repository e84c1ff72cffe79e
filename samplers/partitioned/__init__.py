"""Fits of a Dask table: a survey of it, passes that sum the stand-in, and draws from that."""
