"""Tables and formulas: from a file or frame, and a formula, to arrays and labels."""
