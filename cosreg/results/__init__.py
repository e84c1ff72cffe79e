"""What a posterior is shown as: bands, effects, tables, plots and ArviZ's groups."""
