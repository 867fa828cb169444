"""Saved fits. "The saved file" in docs/architecture.md describes the format."""
