"""From a measured curvature to a quadratic in the rows, a shear, and a metric for the rest.

Let H be minus the Hessian, in the rows f and the other variables t. The regression of t on f is
R = -H_tt^-1 H_tf. With t - R f held, the curvature in f is S = H_ff - H_ft H_tt^-1 H_tf, which is
also what is left of it once t is integrated out. S is kept as the rows' weights W, plus the few
directions on the grid along which it differs most from W. They are orthogonal under W, so S stays
positive whichever of them are kept.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from pymc_auxspline.numerics.jit import Array, Floats, Floats2D
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.sampler.general.curvature import Curvature, Grid

# A direction is kept if, without it, twice the log density would be off by this in a usual draw.
LEAST_ERROR = 0.03
MOST_RANK = 64
# Moves of the knots do without factors that hold less than this share of a usual draw's quadratic.
# Their matrices then stay banded, which makes a curve with 30 knots three times as fast.
SLIGHT_SHARE = 0.25
# Besides the draws, a curve may yet move along this many of the slowest cosines, with this
# variance in units of the weights.
COSINES, COSINE_VARIANCE = 10, 0.3
ROUGH_VARIANCE = 1e-3  # And along any direction, with this.
# A weight is at least this share of the mean of those near it, and that share of the mean of all.
OF_NEIGHBOURS, OF_ALL = 0.01, 1e-8
# No curvature is below this share of the usual. That is about the error of the differences.
LEAST_CURVATURE = 1e-7
# The metric leaves out an axis along which it would change the sd by less than this factor.
LEAST_STRETCH = 1.1


class Reduced(NamedTuple):
    """A quadratic in some rows, and how the other variables follow those."""

    factors: Floats2D
    signs: Floats
    loadings: Floats2D
    directions: Floats2D


def positive_weights(curvature: Curvature, grid: Grid, sds: Floats) -> Floats:
    """Return the measured weights, raised where they are negative or nearly zero."""
    weights = curvature.weights.copy()
    for strand, span in zip(grid.strands, grid.spans, strict=True):
        rows = strand.rows[np.argsort(strand.ranks, kind="stable")]
        sizes = np.abs(weights[rows])
        near = ndimage.uniform_filter1d(sizes, 1 + 4 * len(rows) // (span.stop - span.start))
        least = OF_ALL * (sizes.mean() + sds[rows] ** -2.0 / len(rows))
        weights[rows] = np.maximum(weights[rows], np.maximum(OF_NEIGHBOURS * near, least))
    return weights


def inverse_root(matrix: Floats2D) -> Floats2D:
    """Return an M with M M' the inverse of a symmetric matrix, whose diagonal is about one.

    A negative eigenvalue shows how far the matrix is to be trusted, so none is left much smaller.
    """
    values, vectors = np.linalg.eigh(matrix)
    least = max(-0.5 * values.min(initial=0.0), LEAST_CURVATURE)
    return np.asarray(vectors / np.sqrt(np.maximum(np.abs(values), least)))


def _cosines(spans: list[slice]) -> Floats2D:
    """Return the slowest cosines along each strand, as coefficients of the hats."""
    sizes = [span.stop - span.start for span in spans]
    out, row, start = np.zeros((COSINES * len(sizes), sum(sizes))), 0, 0
    for size in sizes:
        angles = np.outer(np.arange(min(COSINES, size)), np.linspace(0.0, np.pi, size))
        out[row : row + len(angles), start : start + size] = np.cos(angles)
        row, start = row + len(angles), start + size
    return out[:row]


def _made_positive(matrix: Floats2D, usual: Floats2D) -> Floats2D:
    """Return the positive matrix that differs least from one along some usual moves.

    A rough direction, which no curve takes, may have any curvature. Mending that in the plain
    metric would stiffen the smooth directions too.
    """
    root = np.linalg.cholesky(usual.T @ usual + ROUGH_VARIANCE * np.eye(len(matrix)))
    values, vectors = np.linalg.eigh(root.T @ matrix @ root)
    back = linalg.solve_triangular(root.T, vectors)
    return np.asarray(back * np.abs(values) @ back.T)


def _strongest(errors: Floats, most: int) -> Array:
    order = np.argsort(-errors, kind="stable")[:most]
    return order[errors[order] > LEAST_ERROR]


def reduce(
    curvature: Curvature,
    grid: Grid,
    weights: Floats,
    deviations: Floats2D,
    spans: list[slice],
    sheared: Array,
) -> Reduced:
    """Return the quadratic along some strands, with the `sheared` variables integrated out.

    The `deviations` of some draws from their mean say which directions matter.
    """
    picked = np.r_[tuple(spans)]
    hats = grid.hats[picked]
    weighted = hats.multiply(weights).tocsr()
    gram = (weighted @ hats.T).toarray()
    root = np.linalg.cholesky(
        gram + LEAST_CURVATURE * np.diag(gram.diagonal())
    )  # Strands may overlap.
    white = linalg.solve_triangular(root, np.eye(len(root)), lower=True).T  # Orthonormal under W.

    cosines = _cosines(spans) @ gram @ white
    cosines *= COSINE_VARIANCE**0.5 / np.linalg.norm(cosines, axis=1, keepdims=True)
    usual = np.vstack([(deviations @ weighted.T) @ white / len(deviations) ** 0.5, cosines])

    axes = np.flatnonzero(~curvature.axes[:, ~sheared].any(axis=1))
    root = inverse_root(curvature.of_axes[np.ix_(axes, axes)])
    cross = root.T @ curvature.cross[np.ix_(axes, picked)] @ white
    shifts = cross @ usual.T
    variances, along = np.linalg.eigh(shifts @ shifts.T)
    along = along[:, _strongest(variances, MOST_RANK)]
    cross = along.T @ cross
    directions = -curvature.sds * ((root @ along).T @ curvature.axes[axes])

    left = white.T @ curvature.of_hats[np.ix_(picked, picked)] @ white - cross.T @ cross
    ratios, vectors = np.linalg.eigh(left)
    if ratios[0] < -LEAST_CURVATURE:
        ratios, vectors = np.linalg.eigh(_made_positive(left, usual))
    excess = np.maximum(np.abs(ratios), LEAST_CURVATURE) - 1.0
    kept = _strongest(np.abs(excess) * ((usual @ vectors) ** 2).sum(axis=0), MOST_RANK)
    factors = (white @ (vectors[:, kept] * np.sqrt(np.abs(excess[kept])))).T @ weighted
    return Reduced(factors, np.sign(excess[kept]), (cross @ white.T) @ weighted, directions)


def is_slight(reduced: Reduced, rows: slice, weights: Floats, deviations: Floats2D) -> bool:
    """Tell whether the weights alone would serve some rows about as well.

    A positive factor may be a constraint, along which the draws hardly move. So together those
    must less than double the curvature.
    """
    factors, weights, deviations = reduced.factors[:, rows], weights[rows], deviations[:, rows]
    stiffening = (factors[reduced.signs > 0.0] ** 2 / weights).sum()
    held = ((deviations @ factors.T) ** 2).sum()
    return bool(stiffening < 1.0 and held < SLIGHT_SHARE * (deviations**2 @ weights).sum())


def _power(matrix: Floats2D, power: float) -> Floats2D:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, TINY) ** power @ vectors.T)


def sds_of_draws(draws: Floats2D, gradients: Floats2D) -> Floats | None:
    """Return the geometric mean of each variable's marginal and conditional sd, if all moved."""
    ratio = draws.std(axis=0) / gradients.std(axis=0)
    return np.sqrt(ratio) if (np.isfinite(ratio) & (ratio > 0.0)).all() else None


def metric(curvature: Curvature, draws: Floats2D, gradients: Floats2D) -> tuple[Floats2D, Floats2D]:
    """Return the axes and the stretches of a `Geometry`.

    The curvature at a few draws is too narrow for a funnel, and may miss its neck. So in the
    coordinates that it whitens, the covariance is the geometric mean of that of the draws and the
    inverse of that of their gradients. That is the identity if the law is normal.
    """
    root = inverse_root(curvature.of_axes)
    if len(draws) > 1 and len(root):
        white = np.linalg.solve(root, curvature.axes @ (draws / curvature.sds).T).T
        slopes = (gradients * curvature.sds) @ curvature.axes.T @ root
        ridge = len(root) * np.eye(len(root))
        centred = (one - one.mean(axis=0) for one in (white, slopes))
        of_draws, of_slopes = (one.T @ one + ridge for one in centred)
        half, inverse_half = _power(of_slopes, 0.5), _power(of_slopes, -0.5)
        root = root @ _power(inverse_half @ _power(half @ of_draws @ half, 0.5) @ inverse_half, 0.5)
    vectors, stretches, _ = np.linalg.svd(root)
    kept = np.abs(np.log(stretches)) > np.log(LEAST_STRETCH)
    axes = vectors[:, kept].T @ curvature.axes
    return axes, (stretches[kept, None] - 1.0) * axes * curvature.sds
