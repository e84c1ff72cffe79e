"""What the sampler needs of shapes: their map to coefficients, a metric and a start."""
