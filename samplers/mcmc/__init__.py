"""The compiled sampler: chains of compiled sweeps, and the one driver that tunes and draws them."""
