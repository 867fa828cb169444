"""Pictures of a fit. `figures` has those that users call."""
