"""Variational message passing: messages, fragments, the graph, and gradients of its ELBO."""
