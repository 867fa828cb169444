"""What a column of text holds. `readings` decides, for every format and container alike."""
