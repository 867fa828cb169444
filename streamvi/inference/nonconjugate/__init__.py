"""Fitting the families that are not Gaussian, by a Gaussian stand-in for each row."""
