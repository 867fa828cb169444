"""What users call with a formula: `fit`, its result, and the command line."""
