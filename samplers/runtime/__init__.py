"""What every method shares: its run and its sample, convergence, executors and progress."""
