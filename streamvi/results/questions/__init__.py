"""An analyst's questions. Each is a function of the predictions on a grid of rows."""
