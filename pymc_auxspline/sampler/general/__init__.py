"""The general sampler, which knows a model only through its log density and its gradient.

A turn has two parts. Each term moves its knots on a quadratic, while the other variables follow by
their regression on its curve, and the true density corrects that. Then the coefficients of all the
terms and the other variables move together, by the no-U-turn sampler.
"""
