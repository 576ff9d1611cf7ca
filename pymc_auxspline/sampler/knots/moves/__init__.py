"""The moves of the knots. The docstring of each gives its proposal and derives its ratio.

Unless a move says otherwise, its target is the prior of the knots times their marginal likelihood.
"""
