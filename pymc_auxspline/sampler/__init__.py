"""The sampler, on plain arrays."""
