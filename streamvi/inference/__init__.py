"""Inference on arrays: priors, variance blocks, the loop and mean field variational Bayes."""
