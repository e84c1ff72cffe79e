"""The updates as step methods for pm.sample."""
