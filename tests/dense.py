"""Slow twins of the engine, built on SciPy and on none of its code."""

import numpy as np
from scipy import linalg, stats
from scipy.interpolate import BSpline


def design(space, knots, x):
    """The basis that the package documents, at x within the domain."""
    degree, natural, periodic, jumps, lower, upper = space
    full = np.repeat(knots, degree + 1 if jumps else 1)
    if periodic:
        m = len(full)
        if m == 0:
            return np.ones((len(x), 1))
        i = np.arange(-degree - 1, m + degree + 1)
        rows = BSpline.design_matrix(x % upper, full[i % m] + i // m * upper, degree).toarray()
        return rows @ (np.arange(rows.shape[1])[:, None] % m == np.arange(m))
    t = np.concatenate([[lower] * (degree + 1), full, [upper] * (degree + 1)])
    splines = BSpline(t, np.eye(len(t) - degree - 1), degree)
    rows = splines(x)
    if not natural:
        return rows
    m = rows.shape[1]
    kept = [0, m - 1] if m <= 4 else [0, *range(2, m - 2), m - 1]
    tied = [j for j in range(m) if j not in kept]
    curvature = splines([lower, upper], 2)
    return rows[:, kept] - rows[:, tied] @ linalg.lstsq(curvature[:, tied], curvature[:, kept])[0]


def leverage(rows):
    signs = (-1.0) ** np.arange(rows.shape[1])
    return np.sum((signs @ linalg.pinv(rows)) ** 2) / len(signs)


def curve_covariance(rows, spread, level_variance):
    """Prior covariance of the curve at the rows."""
    basis, mean = linalg.qr(rows, mode="economic")[0], np.full((len(rows),) * 2, 1 / len(rows))
    return spread * (basis @ basis.T - mean) + level_variance


def log_evidence(rows, y, noise, spread, level_variance):
    covariance = curve_covariance(rows, spread, level_variance) + np.diag(noise**2 + 0 * y)
    return stats.multivariate_normal.logpdf(y, cov=covariance)
