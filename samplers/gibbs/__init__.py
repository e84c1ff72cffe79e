"""method="gibbs": chains of compiled sweeps, and the one driver that tunes and draws them."""
