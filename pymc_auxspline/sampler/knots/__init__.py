"""The knots of one term under a normal likelihood: their marginal likelihood, and their moves.

This is the paper's section 2.2. The target of every move is the prior of z, gamma and c, times the
marginal likelihood.
"""
