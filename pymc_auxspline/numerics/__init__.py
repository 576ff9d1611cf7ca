"""The mathematics, on plain arrays: B-spline bases, moments of x, and banded linear algebra.

Nothing here knows of PyMC. `basis` has the spline of the paper's equation 2, and `gram` has the
matrices X'X and X'y of its equations 3 to 6.
"""
