"""What a PyMC model's graph holds for the step methods: coefficients, priors and likelihoods."""
