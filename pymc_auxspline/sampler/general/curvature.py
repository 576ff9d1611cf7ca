"""Measuring minus the Hessian of the log density, from differences of its gradient.

A product with one direction costs one gradient at each of a few draws, over which it is averaged.
The whole matrix would cost the square of the rows, so only these parts of it are measured:

- A weight for each row. It is the local curvature along a wave as fine as the grid below, which is
  the diagonal itself if the likelihood takes the rows one by one.
- All the products between the hat functions of a grid along each curve, unless it does.
- The products with every other variable; or, if there are many, with the few directions among them
  that the curves and the scalars reach.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, sparse

from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Ints
from pymc_auxspline.numerics.precision import TINY

# The hat functions along one curve, and along all the curves. No curve has fewer than the last.
MOST_HATS, HATS_IN_ALL, FEWEST_HATS = 100, 200, 6
# A wave turns by this from one hat to the next. At half a turn its sine would vanish at every site.
WAVE_ANGLE = 0.8 * np.pi
# A difference is taken over this share of a posterior sd. If that misses half of the curvature that
# one whole sd finds, the density has corners, and whole sds are used.
SHORT_STEP = 1e-5
# The rows count as separate if they change one another's scores by less than this share of their
# own.
SEPARATE_WITHIN = 1e-3
# One row may promise to raise the log density by this much. Without the bound, a hazard in steps
# has a fifth of the effective draws, and one run in six does not converge.
LARGEST_GAIN = 2.0
# Up to this many other variables, all of their products are measured.
MOST_DENSE = 160
# Otherwise the directions come in this many blocks of this size, each reached from the last.
BLOCKS, BLOCK_SIZE = 3, 32
# An sd grows by at most this factor from one fit to the next, since a density may be flat.
MOST_GROWTH = 10.0
# A direction is new if at least this share of its length is left, without the earlier ones.
NEW_SHARE = 1e-6
# Gradients are found for this many values at a time.
VALUES_AT_ONCE = 2_000_000


class Strand(NamedTuple):
    """Some rows that lie along one x. The rows of a surface are in two."""

    rows: Ints
    ranks: Ints  # of their x, among its distinct values


class Grid:
    """The hat functions and the waves along some strands."""

    def __init__(self, strands: list[Strand], rows: int) -> None:
        most = int(np.clip(HATS_IN_ALL // max(len(strands), 1), FEWEST_HATS, MOST_HATS))
        hats, waves, self.spans = [], [], list[slice]()
        self.periods = list[
            tuple[Strand, float]
        ]()  # Those that have a wave, and its rows in a cycle.
        has_wave = np.zeros(rows, bool)
        for strand in strands:
            sites = int(strand.ranks.max()) + 1
            count = min(sites, most)
            place = strand.ranks * (count - 1) / max(sites - 1, 1)
            below = np.minimum(place.astype(np.int64), count - 2)
            entries = np.r_[1.0 + below - place, place - below]
            where = np.r_[below, below + 1], np.tile(strand.rows, 2)
            hats.append(sparse.csr_array((entries, where), (count, rows)))
            start = self.spans[-1].stop if self.spans else 0
            self.spans.append(slice(start, start + count))
            if not has_wave[strand.rows].any():
                has_wave[strand.rows] = True
                self.periods.append((strand, 2.0 * np.pi / WAVE_ANGLE * len(place) / count))
                where = np.repeat([0, 1], len(place)), where[1]
                entries = np.r_[np.cos(WAVE_ANGLE * place), np.sin(WAVE_ANGLE * place)]
                waves.append(sparse.csr_array((entries, where), (2, rows)))
        self.strands = strands
        self.hats = sparse.vstack(hats, format="csr")
        self.waves = sparse.vstack(waves, format="csr")


class Curvature(NamedTuple):
    """What was measured. The other variables are in units of their `sds`, and along some `axes`."""

    weights: Floats
    of_hats: Floats2D
    sds: Floats
    axes: Floats2D  # Orthonormal rows.
    of_axes: Floats2D
    cross: Floats2D  # (axes, hats)
    is_simple: bool  # The rows are separate, and the density has no corners.


class Prober:
    """Multiplies minus the Hessian by directions. A place is all the rows, and then the others."""

    def __init__(
        self, gradients: Callable[[int, Floats2D], Floats2D], draws: list[Floats], sds: Floats
    ) -> None:
        """`gradients` takes the number of a draw, and some places near it."""
        self.gradients, self.draws, self.sds = gradients, draws, sds.copy()
        self.at_draws = [gradients(number, place[None]) for number, place in enumerate(draws)]
        self.step = SHORT_STEP

    def products(self, directions: Array | sparse.csr_array, first: int = 0) -> Iterator[Floats2D]:
        """Yield the products with some directions, a few at a time. They start at entry `first`."""
        at_once = max(VALUES_AT_ONCE // len(self.sds), 1)
        for start in range(0, directions.shape[0], at_once):
            some = directions[start : start + at_once]
            moves = np.zeros((some.shape[0], len(self.sds)))
            moves[:, first : first + some.shape[1]] = (
                some if isinstance(some, np.ndarray) else some.toarray()
            )
            steps = self.step / np.abs(moves / self.sds).max(axis=1, initial=self.step)[:, None]
            moves *= steps
            total, counts = np.zeros(moves.shape), np.zeros(steps.shape)
            for number, place in enumerate(self.draws):
                sign = -1.0 if number % 2 else 1.0
                change = self.at_draws[number] - self.gradients(number, place + sign * moves)
                finite = np.isfinite(change.sum(axis=1))
                change[~finite] = 0.0
                total += sign * change
                counts[:, 0] += finite
            yield total / (steps * np.maximum(counts, 1.0))

    def times(self, directions: Array | sparse.csr_array, first: int = 0) -> Floats2D:
        """Return all those products."""
        return np.vstack([np.empty((0, len(self.sds))), *self.products(directions, first)])


def _along_waves(prober: Prober, grid: Grid) -> Floats:
    """Return sum_j H_ij cos(angle_i - angle_j) for each row i, with j along its own strand.

    The same sum of sines is zero if H is diagonal there. Otherwise the ends of the strand add a
    ripple to the first sum, which an average over a cycle takes out.
    """
    weights = np.zeros(grid.waves.shape[1])
    for number, (strand, period) in enumerate(grid.periods):
        rows, waves = strand.rows, grid.waves[2 * number : 2 * number + 2]
        (cos, sin), (of_cos, of_sin) = waves.toarray()[:, rows], prober.times(waves)[:, rows]
        own, turned = cos * of_cos + sin * of_sin, cos * of_sin - sin * of_cos
        if np.linalg.norm(turned) > SEPARATE_WITHIN * np.linalg.norm(own):
            order = np.argsort(strand.ranks, kind="stable")
            for _ in range(2):
                own[order] = ndimage.uniform_filter1d(own[order], round(2.0 * period))
        weights[rows] = own
    return weights


def _weights(prober: Prober, grid: Grid, has_gradient: bool) -> Floats:
    """Return the weight of each row, and leave the prober with the step that suits the density."""
    prober.step = 1.0
    long = _along_waves(prober, grid)
    if has_gradient:
        prober.step = SHORT_STEP
        short, variances = _along_waves(prober, grid), prober.sds[: len(long)] ** 2
        if np.abs(short) @ variances >= 0.5 * np.abs(long) @ variances:
            return short
    prober.step = 1.0
    return long


def _is_separate(prober: Prober, rows: int, rng: np.random.Generator) -> bool:
    """Tell whether moving half of the rows leaves the scores of the others as they were."""
    sds, moved = prober.sds[:rows], rng.random(rows) < 0.5
    change = sds * np.abs(prober.times((sds * moved)[None])[0, :rows])
    return bool(change[~moved].sum() < SEPARATE_WITHIN * change[moved].sum())


def _new_axes(candidates: Floats2D, axes: Floats2D) -> Floats2D:
    """Return a block of orthonormal directions that some candidates add to the axes."""
    candidates = candidates / (np.linalg.norm(candidates, axis=1, keepdims=True) + TINY)
    for _ in range(2):  # Once leaves too much rounding error.
        candidates = candidates - candidates @ axes.T @ axes
    _, sizes, directions = linalg.svd(candidates, full_matrices=False)
    return np.asarray(directions[sizes > NEW_SHARE][:BLOCK_SIZE])


def _few_axes(
    prober: Prober, reached: Floats2D, alone: Array, sds: Floats | None, rng: np.random.Generator
) -> tuple[Floats, Floats2D, Floats2D]:
    """Return sds, axes and products for many other variables. Some have an axis `alone`.

    The axes span a Krylov space, from the directions that the hats have `reached`. With no `sds`
    from draws, each comes from the length of its row of the Hessian.
    """
    first = len(prober.sds) - len(alone)
    if sds is None:
        old = prober.sds[first:]
        signs = rng.choice([-1.0, 1.0], (BLOCK_SIZE // 2, len(alone)))
        lengths = np.sqrt(np.mean((old * prober.times(old * signs, first)[:, first:]) ** 2, axis=0))
        sds = old / np.sqrt(np.maximum(lengths, MOST_GROWTH**-2))
    prober.sds[first:] = sds
    axes = np.zeros((alone.sum(), len(alone)))
    axes[:, alone] = np.eye(len(axes))
    products = prober.times(sds * axes, first)
    reached = np.vstack([reached, products[:, first:]])
    for _ in range(BLOCKS):
        block = _new_axes(sds * reached * ~alone, axes)
        new = prober.times(sds * block, first)
        axes, products, reached = (
            np.vstack([axes, block]),
            np.vstack([products, new]),
            new[:, first:],
        )
        if len(block) == 0:
            break
    return sds, axes, products


def _all_axes(prober: Prober, first: int) -> tuple[Floats, Floats2D, Floats2D]:
    """Return the same for a few other variables, each of which has an axis."""
    old = prober.sds[first:]
    products = prober.times(np.diag(old), first)
    growth = np.maximum(np.abs(old * products[:, first:].diagonal()), MOST_GROWTH**-2) ** -0.5
    return old * growth, np.eye(len(old)), growth[:, None] * products


def measure(
    prober: Prober,
    grid: Grid,
    alone: Array,
    sds: Floats | None,
    has_gradient: bool,
    rng: np.random.Generator,
) -> Curvature:
    """Measure the curvature. `alone` and `sds` are for `_few_axes`."""
    hats, rows = grid.hats, grid.hats.shape[1]
    weights = _weights(prober, grid, has_gradient)
    is_separate, is_dense = _is_separate(prober, rows, rng), len(alone) <= MOST_DENSE
    if is_separate and is_dense:
        of_hats = (hats.multiply(weights) @ hats.T).toarray()
    else:
        parts = [(part[:, :rows] @ hats.T, part[:, rows:].copy()) for part in prober.products(hats)]
        of_hats, reached = (np.vstack(each) for each in zip(*parts, strict=True))
    if is_dense:
        sds, axes, products = _all_axes(prober, rows)
    else:
        sds, axes, products = _few_axes(prober, reached, alone, sds, rng)
    of_axes = (sds * products[:, rows:]) @ axes.T
    return Curvature(
        weights,
        0.5 * (of_hats + of_hats.T),
        sds,
        axes,
        0.5 * (of_axes + of_axes.T),
        products[:, :rows] @ hats.T,
        is_separate and prober.step == SHORT_STEP,
    )


def with_bounded_gains(
    curvature: Curvature, grid: Grid, centre: Floats, gradient: Callable[[Floats], Floats]
) -> Curvature:
    """Raise the weight of any separate row that would promise a gain which it cannot give.

    A row with a steep and nearly straight log-likelihood does, such as one event in a short time.
    Every long round then heads for that gain, and is rejected. Its weight becomes the secant over
    its own Newton step, but no more than keeps the promise small. A normal row keeps its own.
    """
    rows = len(curvature.weights)
    scores, weights = gradient(centre)[:rows], np.maximum(curvature.weights, 0.0)
    enough = scores**2 / (2.0 * LARGEST_GAIN)
    is_steep = enough > weights
    if not is_steep.any():
        return curvature
    moved = centre.copy()
    steps = scores[is_steep] / enough[is_steep]
    moved[:rows][is_steep] += steps
    secants = np.nan_to_num((scores - gradient(moved)[:rows])[is_steep] / steps, nan=np.inf)
    added = np.zeros(rows)
    added[is_steep] = np.clip(secants, weights[is_steep], enough[is_steep]) - weights[is_steep]
    of_hats = curvature.of_hats + (grid.hats.multiply(added) @ grid.hats.T).toarray()
    return curvature._replace(weights=curvature.weights + added, of_hats=of_hats)
