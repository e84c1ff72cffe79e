"""A fit as a figure."""
