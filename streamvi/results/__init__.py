"""The record of a fit, and functions of it: summaries, predictions, plots and the saved file."""
