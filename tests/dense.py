"""Slow twins of the engine, built on SciPy and on none of its code."""

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from pymc_auxspline.numerics import placing
from pymc_auxspline.numerics.placing import END_SHARE, THIN_COST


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


def roughness(space, knots, ranked=None):
    """The integrals of the products of slopes, with x scaled to [0, 1], by Gauss's rule.

    Given some `ranked` x, each piece is first stretched to its share of those.
    """
    edges, (nodes, weights) = np.r_[space.lower, knots, space.upper], special.roots_legendre(8)
    halves = np.diff(edges)[:, None] / 2
    slopes = design(space, knots, (edges[:-1, None] + halves * (1 + nodes)).ravel(), 1)
    stretch = space.upper - space.lower
    if ranked is not None:
        shares = (np.histogram(ranked, edges)[0] + 1) / (len(ranked) + 1)
        stretch = 2 * halves / shares[:, None]
    return slopes.T @ (slopes * (stretch * halves * weights).reshape(-1, 1))


def bin_edges(term):
    sites = np.unique(term.x)
    inner = np.linspace(0, 1, min(max(len(sites) // placing.SITES_IN_A_BIN, 1), 32) + 1)[1:-1]
    return np.r_[term.domain[0], np.quantile(sites, inner), term.domain[1]]


def log_place_density(term, knots):
    """The log density of some knots over the uniform one, if they follow the ranks of x."""
    edges = bin_edges(term) if term.settings.by_rank else term.domain
    widths = np.diff(edges)[np.searchsorted(edges[1:-1], knots, "right")]
    return np.log(np.ptp(term.domain) / (len(edges) - 1) / widths).sum()


def thin_cost(term, knots, resolution):
    """What the log prior loses to basis functions that rest on fewer rows than the resolution."""
    rows = design(term.space, knots, term.x)
    rests_on = np.maximum((rows.sum(axis=0) ** 2 + 1e-12) / ((rows**2).sum(axis=0) + 1e-12), 1)
    wanted = np.full(len(rests_on), float(resolution))
    wanted[[0, -1]] *= 1 if term.space.periodic else END_SHARE
    return THIN_COST * np.maximum(wanted / rests_on - 1, 0).sum()


def precision(term, knots, flat=False):
    """The prior's precision P, perhaps for flat pieces."""
    space, x = term.space, term.x
    rows = design(space, knots, x)
    rough = roughness(space, knots, x if term.settings.by_rank else None)
    total = rows.T @ rows + term.settings.penalty * len(x) * rough
    if not flat:
        return total
    edges = np.r_[space.lower, knots, space.upper]
    rises = design(space, knots, (edges[1:] + edges[:-1]) / 2, 1) * np.diff(edges)[:, None]
    return total + 1e6 * len(x) * rises.T @ rises


def curve_covariance(term, knots, spread, level_variance, flat=False):
    """Prior covariance of the curve at the rows."""
    rows, prior = (
        design(term.space, knots, term.x),
        precision(term, knots, flat),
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
