"""The sampler for several series that share their gamma, each with indicators z of its own."""
