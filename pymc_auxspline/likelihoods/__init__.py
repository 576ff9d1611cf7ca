"""The likelihoods that the sampler knows, on plain arrays."""
