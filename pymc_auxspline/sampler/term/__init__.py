"""A spline term as a component of a predictor, under any likelihood."""
