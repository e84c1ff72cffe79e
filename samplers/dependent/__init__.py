"""Fits for rows that depend on each other, by a sandwich for the likelihood's information."""
