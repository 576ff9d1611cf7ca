"""The step methods for `pm.sample`, and the code that reads a PyMC model into a record for them."""
