"""Updates of a few terms at a time, given the rest, for models too wide to factor whole."""
