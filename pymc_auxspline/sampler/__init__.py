"""The Markov chain Monte Carlo sampler, on plain arrays.

It is a Gibbs sampler over the parts of a model. The knots move by reversible jump on their marginal
likelihood, as in the paper's section 2.2. Under a likelihood that is not normal, which is its
section 3.1, they move on a Gaussian approximation and one Metropolis-Hastings test corrects that.
"""
