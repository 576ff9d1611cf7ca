"""The knots of one term under a likelihood that is normal in it: their evidence and their moves."""
