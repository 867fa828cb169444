"""Data that arrive in batches, and are reduced without being kept."""
