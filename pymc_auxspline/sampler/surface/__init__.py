"""The moves of the knots of a surface."""
