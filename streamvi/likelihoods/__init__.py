"""The distributions of a response. Each family is one file in `families`."""
