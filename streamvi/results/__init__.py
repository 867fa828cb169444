"""Results: summaries and reports of a fitted formula."""
