"""The terms and the distributions that go into a PyMC model, with their densities in PyTensor."""
