"""Slow twins of the engine, built on SciPy and on none of its code."""

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline


def design(space, knots, x, derivative=0):
    """The basis that the package documents, at x within the domain."""
    degree, natural, periodic, jumps, lower, upper = space[:6]
    full = np.repeat(knots, degree + 1 if jumps else 1)
    if periodic:
        m = len(full)
        if m == 0:
            return np.full((len(x), 1), float(derivative == 0))
        i = np.arange(-degree - 1, m + degree + 1)
        t = full[i % m] + i // m * upper
        rows = BSpline(t, np.eye(len(t) - degree - 1), degree)(x % upper, derivative)
        return rows @ (np.arange(rows.shape[1])[:, None] % m == np.arange(m))
    t = np.concatenate([[lower] * (degree + 1), full, [upper] * (degree + 1)])
    splines = BSpline(t, np.eye(len(t) - degree - 1), degree)
    rows = splines(x, derivative)
    if not natural:
        return rows
    m = rows.shape[1]
    kept = [0, m - 1] if m <= 4 else [0, *range(2, m - 2), m - 1]
    tied = [j for j in range(m) if j not in kept]
    curvature = splines([lower, upper], 2)
    return rows[:, kept] - rows[:, tied] @ linalg.lstsq(curvature[:, tied], curvature[:, kept])[0]


def roughness(space, knots):
    """The integrals of the products of slopes, with x scaled to [0, 1], by Gauss's rule."""
    edges, (nodes, weights) = np.r_[space.lower, knots, space.upper], special.roots_legendre(8)
    halves = np.diff(edges)[:, None] / 2
    slopes = design(space, knots, (edges[:-1, None] + halves * (1 + nodes)).ravel(), 1)
    return (space.upper - space.lower) * slopes.T @ (slopes * (halves * weights).reshape(-1, 1))


def precision(space, knots, x, penalty, flat=False):
    """The prior's precision P, for a penalty on each row, and perhaps for flat pieces."""
    rows = design(space, knots, x)
    total = rows.T @ rows + penalty * len(x) * roughness(space, knots)
    if not flat:
        return total
    edges = np.r_[space.lower, knots, space.upper]
    rises = design(space, knots, (edges[1:] + edges[:-1]) / 2, 1) * np.diff(edges)[:, None]
    return total + 1e6 * len(x) * rises.T @ rises


def curve_covariance(term, knots, spread, level_variance, flat=False):
    """Prior covariance of the curve at the rows."""
    rows, prior = (
        design(term.space, knots, term.x),
        precision(term.space, knots, term.x, term.settings.penalty, flat),
    )
    return spread * (rows @ linalg.solve(prior, rows.T) - 1 / len(rows)) + level_variance


def correlated(time, sigma, rho, widths=1.0):
    """Covariance of AR(1) noise, in which the rows with a width above one stand apart."""
    order, n = np.argsort(time), len(time)
    gaps = np.diff(time[order]) / np.median(np.diff(time[order]))
    ticks, turns = (np.r_[0, np.cumsum(steps)][np.argsort(order)] for steps in (gaps, gaps.round()))
    widths, kept = np.broadcast_to(widths, n), order[np.broadcast_to(widths, n)[order] == 1]
    phi = abs(rho) ** np.diff(ticks[kept]) * np.sign(rho or 1) ** np.diff(turns[kept])
    filter_, variance = np.eye(n), (sigma * widths) ** 2 / (1 - rho**2)
    filter_[kept[1:], kept[:-1]] = -phi
    variance[kept[1:]] *= 1 - phi**2
    return linalg.inv(filter_) * variance @ linalg.inv(filter_).T
