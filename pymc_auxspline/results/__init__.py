"""Summaries of the posterior. They read a trace alone, and never need the PyMC model."""
