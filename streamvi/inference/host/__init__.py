"""Fits that are run from the host and held there in NumPy, as those of formulas are."""
