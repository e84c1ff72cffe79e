"""Averages, contrasts and slopes of what a fit predicts, with the draws that give their bands."""
