"""The MCMC kernels. Arrays only: a likelihood arrives as a function of the curve."""
