"""The one record of a model, and the two things that are made from it: an engine, a PyMC model."""
