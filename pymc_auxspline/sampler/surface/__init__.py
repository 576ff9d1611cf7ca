"""Reversible jump sampling of the knots of a surface, with their heights integrated out."""
