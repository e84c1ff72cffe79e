"""One Gaussian core: the prior, the quadratic, their factor, Newton's method and the blocks."""
