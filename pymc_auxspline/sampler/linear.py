"""Coefficients with normal priors, and the law of all of a predictor's coefficients together."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_auxspline.likelihoods.base import Whitening
from pymc_auxspline.numerics import sparse_normal
from pymc_auxspline.numerics.curve import design_rows
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.sparse_normal import Prior, Rows
from pymc_auxspline.sampler.newton import dense_prior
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
        self.order = np.concatenate([rare, np.flatnonzero(common)])
        self.rows, self.size = _padded(sparse.csr_array(design[:, self.order])), len(self.order)
        self.ends = np.cumsum([0, *(len(block.values) for block in blocks)])

    def gather(self, parts: list[Floats]) -> Floats:
        """Put one vector for each block in the order of the columns."""
        return np.concatenate([np.empty(0), *parts])[self.order]

    def share(self, parts: list[Floats] | None = None) -> Floats:
        """Return the blocks' share of each row, for their own values or for others."""
        values = self.gather(parts or [block.values for block in self.blocks])
        return sparse_normal.product(*self.rows, values)

    def write(self, vector: Floats) -> None:
        """Undo `gather` into the blocks' values."""
        values = np.empty(self.size)
        values[self.order] = vector
        for block, start, stop in zip(self.blocks, self.ends, self.ends[1:], strict=False):
            block.values = values[start:stop]


class JointLaw:
    """The coefficients of some blocks and terms as one vector, for the terms' current knots."""

    def __init__(self, linear: LinearPart, terms: list[Updater]) -> None:
        self.linear, self.terms = linear, terms
        sizes = [term.columns * term.term.curves for term in terms]
        size, self.ends = linear.size + sum(sizes), np.cumsum([0, *sizes]).tolist()
        precisions = [(block.width * block.sd) ** -2.0 for block in linear.blocks]
        diagonal, pulls, corner = np.zeros(size), np.zeros(size), np.zeros((self.ends[-1],) * 2)
        diagonal[: linear.size] = linear.gather(precisions)
        centres = linear.gather([block.centre + block.mean for block in linear.blocks])
        pulls[: linear.size] = diagonal[: linear.size] * centres
        parts, constraints = [linear.rows], []
        for term, start in zip(terms, self.ends, strict=False):
            chain, m = term.chain, term.columns
            parts.append(self._design(term, linear.size + start))
            precision, means = dense_prior(chain)
            for a in range(term.term.curves):
                span = slice(start + a * m, start + (a + 1) * m)
                spread = chain.current.c.item(a) * chain.given.scale.item(a) ** 2
                corner[span, span] = precision / spread
                if chain.prior.intercept:
                    own = 1.0 / chain.given.level_variance.item(a) - chain.prior.rows / spread
                    corner[span, span] += own * means[:, None] * means
                else:
                    constraints.append(np.zeros(size))
                    constraints[-1][linear.size :][span] = means
        self.rows = Rows(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))
        self.prior = Prior(diagonal, corner, pulls, np.array(constraints).reshape(-1, size))

    @staticmethod
    def _design(term: Updater, start: int) -> Rows:
        chain, (index, weight) = term.chain, term.attachment
        knots, site = chain.current.knots[: term.count], index[0]
        if term.term.curves > 1:
            curve, site = np.divmod(site, len(chain.tree.x))
            start = start + term.columns * curve[:, None]
        values, columns = design_rows(chain.space, knots, chain.tree.x)
        values = values.take(site, axis=0)
        return Rows(values if weight is None else values * weight.T, columns.take(site, 0) + start)

    def read(self) -> Floats:
        """Return the current coefficients."""
        own = self.linear.gather([block.values for block in self.linear.blocks])
        return np.concatenate([own, *(t.chain.beta[:, : t.columns].ravel() for t in self.terms)])

    def write(self, vector: Floats) -> None:
        """Make some coefficients the current ones."""
        self.linear.write(vector[: self.linear.size])
        for term, start, stop in zip(self.terms, self.ends, self.ends[1:], strict=False):
            own = vector[self.linear.size :][start:stop]
            term.chain.beta[:, : term.columns] = own.reshape(term.term.curves, -1)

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
        root, (values, columns) = math.sqrt(precision), self.rows
        white = values * (root if form.own is None else root * form.own[:, None])
        if form.lag is not None:
            white = np.hstack([white, -root * form.lag[:, None] * values[form.previous]])
            columns = np.hstack([columns, columns[form.previous]])
        response = root * form.apply(target)
        return sparse_normal.mean_and_deviations(Rows(white, columns), response, self.prior, noise)
