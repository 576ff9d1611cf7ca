"""Coefficients with normal priors, and the law of all of a predictor's coefficients together."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_auxspline.likelihoods.base import Whitening
from pymc_auxspline.numerics import sparse_normal
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import centre, column, n_columns, piece_basis
from pymc_auxspline.numerics.curve import count_below, horner
from pymc_auxspline.numerics.jit import Floats, Ints, inlined, kernel
from pymc_auxspline.numerics.sparse_normal import Prior, Rows
from pymc_auxspline.sampler.newton import unfold_prior
from pymc_auxspline.sampler.state import Chain
from pymc_auxspline.sampler.updater import Updater

# A column that this share of the rows read is ordered with those that all of them do.
SHARED = 0.1


class Block:
    """Independent normal coefficients, such as slopes or group effects, and their design.

    Their prior is N(centre + mean, (width * sd)**2): vectors that are given, and numbers that move.
    """

    def __init__(self, design: sparse.csr_array) -> None:
        self.design, size = design, design.shape[1]
        self.values, self.centre, self.width = np.zeros(size), np.zeros(size), np.ones(size)
        self.mean, self.sd = 0.0, 1.0
        self.columns = np.arange(size)  # Where its `LinearPart` puts the coefficients.


def _padded(design: sparse.csr_array) -> Rows:
    """Give every row as many entries as the fullest, by adding zeros to the last column."""
    entries = np.diff(design.indptr)
    used = np.arange(entries.max(initial=0)) < entries[:, None]
    values, columns = np.zeros(used.shape), np.full(used.shape, design.shape[1] - 1, np.int64)
    values[used], columns[used] = design.data, design.indices
    return Rows(values, columns)


class LinearPart:
    """All the blocks of one predictor, with the columns of each group side by side."""

    def __init__(self, blocks: list[Block], rows: int) -> None:
        self.blocks = blocks
        designs = [sparse.csr_array((rows, 0)), *(block.design for block in blocks)]
        design = sparse.csr_array(sparse.hstack(designs))
        common = np.bincount(design.indices, minlength=design.shape[1]) > SHARED * rows
        rare, pattern = np.flatnonzero(~common), abs(design[:, np.flatnonzero(~common)])
        if len(rare):
            rare = rare[csgraph.reverse_cuthill_mckee(sparse.csr_matrix(pattern.T @ pattern), True)]
        order = np.concatenate([rare, np.flatnonzero(common)])
        self.rows, self.size = _padded(sparse.csr_array(design[:, order])), len(order)
        ends = np.cumsum([len(block.values) for block in blocks], dtype=int)
        for block, columns in zip(blocks, np.split(np.argsort(order), ends), strict=False):
            block.columns = columns

    def read(self, vector: Floats) -> Floats:
        """Put the blocks' values at the start of a vector, and return it."""
        for block in self.blocks:
            vector[block.columns] = block.values
        return vector

    def share(self) -> Floats:
        """Return the blocks' share of each row."""
        return sparse_normal.product(*self.rows, self.read(np.empty(self.size)))


@inlined
def _write_design(
    chain: Chain, degree: int, bases: Floats, places: Ints, weight: Floats, rows: Rows, at: Ints
) -> None:
    """Write a term's entries of each row. `at` holds its first entry, and its first column."""
    space, knots, k, x = chain.space, chain.current.knots, chain.current.k[0], chain.tree.x
    m, unit = n_columns(space, k), 1.0 / (space.upper - space.lower)
    for i in range(index(len(places))):
        curve = places[i] // len(x) if len(chain.beta) > 1 else 0
        place = x[index(places[i] - curve * len(x))]
        piece = count_below(knots, k, place, degree == 0 or place < space.upper)
        basis = bases[index(piece)]
        v = (place - basis[-1]) * unit
        for r in range(degree + 1):
            value = horner(basis, r * (degree + 1), degree, v, 0)
            rows.values[i, index(at[0] + r)] = value * weight[i]
            rows.columns[i, index(at[0] + r)] = at[1] + curve * m + column(space, m, piece, r)


@kernel
def _write_term(
    chain: Chain,
    places: Ints,
    weight: Floats,
    values: Floats,
    columns: Ints,
    corner: Floats,
    constraints: Floats,
    at: Ints,
) -> None:
    """Write a term's design and prior, and advance `at`: its first entry, column and constraint."""
    space, knots, k, given = chain.space, chain.current.knots, chain.current.k[0], chain.given
    bases, m = np.empty((k + 1, (space.degree + 1) ** 2 + 1)), n_columns(space, k)
    for piece in range(k + 1):
        piece_basis(space, knots, k, piece, bases[piece])
        bases[piece, -1] = centre(space, knots, k, piece)
    if space.degree == 3:  # A constant unrolls the loops for cubics.
        _write_design(chain, 3, bases, places, weight, Rows(values, columns), at)
    else:
        _write_design(chain, space.degree, bases, places, weight, Rows(values, columns), at)
    precision, means = np.zeros((m, m)), np.zeros(m)
    unfold_prior(chain, precision, means)
    for a in range(len(chain.beta)):
        spread, start = (
            chain.current.c[a] * given.scale[a] ** 2,
            at[1] + len(corner) - constraints.shape[1],
        )
        level = 1.0 / given.level_variance[a] - chain.prior.rows / spread
        for i in range(m):
            for j in range(m):
                own = level * means[i] * means[j] if chain.prior.intercept else 0.0
                corner[start + i, start + j] = precision[i, j] / spread + own
            if not chain.prior.intercept:
                constraints[at[2], at[1] + i] = means[i]
        at[1] += m
        at[2] += not chain.prior.intercept
    at[0] += space.degree + 1


class JointLaw:
    """The coefficients of some blocks and terms as one vector."""

    prior: Prior

    def __init__(self, linear: LinearPart, terms: list[Updater]) -> None:
        self.linear, self.terms = linear, terms
        room = ((0, 0), (0, sum(term.term.space.degree + 1 for term in terms)))
        self.rows = Rows(np.pad(linear.rows.values, room), np.pad(linear.rows.columns, room))
        self.held = sum(term.term.curves for term in terms if not term.term.settings.intercept)

    def follow(self) -> None:
        """Take up the terms' current knots, and the priors as they now are."""
        self.betas = [term.chain.beta[:, : term.columns] for term in self.terms]
        own = sum(beta.size for beta in self.betas)
        size = self.size = self.linear.size + own
        self.prior = prior = Prior(
            np.zeros(size), np.zeros((own, own)), np.zeros(size), np.zeros((self.held, size))
        )
        for block in self.linear.blocks:
            precision = prior.diagonal[block.columns] = (block.width * block.sd) ** -2.0
            prior.linear[block.columns] = precision * (block.centre + block.mean)
        at = np.array((self.linear.rows.values.shape[1], self.linear.size, 0))
        for term in self.terms:
            _write_term(
                term.chain, *term.first_rows, *self.rows, prior.corner, prior.constraints, at
            )

    def read(self) -> Floats:
        """Return the current coefficients."""
        return np.concatenate([self.linear.read(np.empty(self.linear.size)), *self.betas], None)

    def write(self, vector: Floats) -> None:
        """Make some coefficients the current ones."""
        for block in self.linear.blocks:
            block.values = vector[block.columns]
        start = self.linear.size
        for beta in self.betas:
            beta.flat, start = vector[start : start + beta.size], start + beta.size

    def share(self, vector: Floats) -> Floats:
        """Return the share of each row that some coefficients give."""
        return sparse_normal.product(*self.rows, vector)

    def log_prior(self, vector: Floats) -> float:
        """Return the exponent of the prior."""
        last, prior = vector[self.linear.size :], self.prior
        squares = vector @ (prior.diagonal * vector) + last @ prior.corner @ last
        return float(prior.linear @ vector - 0.5 * squares)

    def solve(
        self, form: Whitening, target: Floats, precision: float, noise: Floats
    ) -> Floats | None:
        """Return the mean, then one deviation for each row of noise, under a normal likelihood."""
        (values, columns), rows, weights = self.rows, self.rows, np.full(len(target), precision)
        if form.own is not None and form.lag is not None:
            both = [form.own[:, None] * values, -form.lag[:, None] * values[form.previous]]
            rows = Rows(np.hstack(both), np.hstack([columns, columns[form.previous]]))
            target = form.apply(target)
        elif form.own is not None:
            weights *= form.own**2
        return sparse_normal.mean_and_deviations(rows, weights, target, self.prior, noise)
