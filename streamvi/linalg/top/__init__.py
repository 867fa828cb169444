"""The top block: β, and the effects that do not nest, which are crossed factors' and smooths'."""
