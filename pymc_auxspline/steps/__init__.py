"""The step methods, and reading the likelihood off the graph."""
