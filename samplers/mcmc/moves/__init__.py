"""The moves that a sweep is made of, one to a file. Each leaves the posterior unchanged."""
