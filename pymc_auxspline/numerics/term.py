"""A spline term as plain arrays, which the model, the sampler, the trace and the results share.

It holds what the paper's section 2.1 takes as given: x, the degree, the intervals, and the prior on
the indicators z.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.basis import Space, columns_per_knot, n_columns, stored_size
from pymc_auxspline.numerics.densities import FLATNESS
from pymc_auxspline.numerics.gram import DesignLimits, log_prior_determinant, sums_over_rows
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.moments import Tree, allocate_tree, refresh_nodes
from pymc_auxspline.numerics.placing import Bins, equal_bins, no_bins
from pymc_auxspline.numerics.products import roughness, sparse_design
from pymc_auxspline.numerics.spans import Cycle, Line

FORMAT_VERSION = 4
# The names in a trace of the arrays of `Term.save`.
SAVED = ("settings", "domain", "training_x", "intervals", "log_prior", "loc")
# Finding the level of one draw queries the moments about this often: once for each piece.
QUERIES_IN_A_DRAW = 8


class Settings(NamedTuple):
    """A term's options, stored as the vector `<name>_settings` with these names as coordinates.

    Format 1 stops at `min_gap`. The defaults of the later fields are what it meant.
    """

    degree: int
    natural: bool
    periodic: bool
    jumps: bool
    intercept: bool
    learn_c: bool
    curves: int  # 0 if the term has no axis of curves.
    own_intervals: bool
    min_gap: float
    penalty: float = 0.0  # The prior's weight on the squared slope, for each row.
    chord: bool = False
    select: bool = False
    monotone: int = 0  # 1 if increasing, -1 if decreasing.
    flat: float = 0.0  # The prior probability that its straight pieces are all flat.
    damped: bool = False
    by_rank: bool = False  # The prior's knots and its penalty follow the ranks of x.
    support_below: float = 1.0  # See `Space`.
    support_above: float = 1.0

    @classmethod
    def from_vector(cls, vector: Floats) -> "Settings":
        """Undo `np.array(settings)`."""
        kinds = cls.__annotations__.values()
        return cls(*(kind(value) for kind, value in zip(kinds, vector, strict=False)))

    @property
    def smooth(self) -> bool:
        """Whether the knots only bend the curve. Otherwise each is an event: a change."""
        return self.degree >= 2 and not self.jumps

    @property
    def has_default_prior(self) -> bool:
        """Whether the caller has left both the places of the knots and c to the package."""
        return self.learn_c and not self.own_intervals

    @property
    def breaking(self) -> range:
        """The powers of x - knot that start anew at a knot. With 0 among them, the curve jumps."""
        return range(0 if self.jumps else self.degree, self.degree + 1)

    @property
    def log_odds_of_flat(self) -> float:
        """The prior log odds that the pieces are flat, if they may be."""
        return float(np.log(self.flat / (1.0 - self.flat))) if self.flat else 0.0

    @property
    def straight(self) -> int:
        """The coefficients of a curve that is no more than a line."""
        return 2 if self.degree and not self.periodic else 1

    def space(self, domain: Floats | tuple[float, float] = (0.0, 1.0)) -> Space:
        """Return the kind of spline, on a domain."""
        drift = self.chord and not self.monotone
        kind = self.degree, self.natural, self.periodic, self.jumps
        ends = float(domain[0]), float(domain[1])
        supports = self.support_below, self.support_above
        return Space(*kind, *ends, self.chord, drift, self.damped, *supports)

    def span(self, domain: Floats) -> Line:
        """Return a domain as a line, or as a cycle."""
        return (Cycle if self.periodic else Line)(float(domain[0]), float(domain[1]))

    def room(self, domain: Floats, sites: int) -> int:
        """Return the most knots that this many distinct values of x could support."""
        space = self.space(domain)
        room = max((sites - n_columns(space, 2)) // columns_per_knot(space) + 2, 0)
        if self.min_gap > 0.0:
            room = int(min(room, np.floor((space.upper - space.lower) / self.min_gap) + 1))
        return room


@dataclass(frozen=True)
class Term:
    """The training data and the prior of one term."""

    settings: Settings
    domain: Floats
    x: Floats  # (n,) in the caller's order
    intervals: Floats  # (K, 2)
    log_prior: Floats  # (L + 1,) log probability of one configuration z, by its count
    loc: Floats
    # Places within the domain at which a sampler needs the curve too. They are sites with no rows.
    nodes: Floats = field(default_factory=lambda: np.empty(0))

    def save(self) -> tuple[Floats, ...]:
        """Return the whole term as arrays."""
        vector = np.array(self.settings, float)
        return vector, self.domain, self.x, self.intervals, self.log_prior, self.loc

    @classmethod
    def load(cls, settings: Floats, *arrays: Floats) -> "Term":
        """Undo `save`, as this or any earlier release did it."""
        return cls(Settings.from_vector(settings), *arrays)

    @cached_property
    def space(self) -> Space:
        """The kind of spline."""
        return self.settings.space(self.domain)

    @cached_property
    def span(self) -> Line:
        """Where its places lie."""
        return self.settings.span(self.domain)

    @cached_property
    def _distinct(self) -> tuple[Floats, Ints, Floats]:
        sites, rows = np.unique(np.append(self.span.wrap(self.x), self.nodes), return_inverse=True)
        rows = rows[: len(self.x)]
        return sites, rows, np.bincount(rows, minlength=len(sites)).astype(float)

    @property
    def sites(self) -> Floats:
        """The distinct values of x, sorted, modulo the period if there is one."""
        return self._distinct[0]

    @property
    def site_of_row(self) -> Ints:
        """The site of each row."""
        return self._distinct[1]

    @property
    def counts(self) -> Floats:
        """The rows at each site."""
        return self._distinct[2]

    @cached_property
    def curves(self) -> int:
        """The number of curves, which is one if the term has no axis of them."""
        return max(self.settings.curves, 1)

    @property
    def penalty(self) -> float:
        """The weight of R in the prior's precision."""
        return self.settings.penalty * len(self.x)

    @property
    def flatness(self) -> float:
        """The weight on the squared rise of each piece, when they are flat."""
        return FLATNESS * len(self.x) * (self.settings.flat > 0.0)

    @property
    def max_knots(self) -> int:
        """The largest count, L."""
        return len(self.log_prior) - 1

    @cached_property
    def knots_are_fixed(self) -> bool:
        """Whether every interval is a point that must hold a knot."""
        counts = np.flatnonzero(np.isfinite(self.log_prior)).tolist()
        return counts == [len(self.intervals)] and not np.ptp(self.intervals, axis=1).any()

    @property
    def plainest_count(self) -> int:
        """The count at which `select` lets the curve have no effect."""
        return self.max_knots if self.knots_are_fixed else 0

    @cached_property
    def columns(self) -> list[int]:
        """The number of coefficients of each curve, for each count."""
        return [n_columns(self.space, k) for k in range(len(self.log_prior))]

    @property
    def size(self) -> int:
        """The length of each curve's beta."""
        return stored_size(self.space, self.max_knots)

    @cached_property
    def bins(self) -> Bins:
        """The density of a knot's place."""
        observed = self.sites[self.counts > 0]
        return equal_bins(observed, self.domain) if self.settings.by_rank else no_bins()

    def tree(self, n_gram: int = 1, channels: int = 1, queries: float = 0.0) -> Tree:
        """Return a tree of the counts and of some further channels, with the prior's penalty."""
        sizes = n_gram, channels, queries
        tree = allocate_tree(self.space.degree, self.sites, self.counts, self.penalty, *sizes)
        tree.by_rank = self.settings.by_rank
        refresh_nodes(self.space, tree)
        return tree

    def allows(self, knots: Floats) -> bool:
        """Tell whether sorted knots are far enough apart, and give the prior full rank."""
        limits = DesignLimits(self.settings.min_gap)
        return log_prior_determinant(self.space, knots, self.tree(), limits) > -np.inf

    def prior_precision(self, knots: Floats) -> Floats:
        """Return P in full."""
        design = sparse_design(self.space, knots, self.sites)
        ranked = self.x if self.settings.by_rank else np.empty(0)
        rough = roughness(self.space, ranked, knots, np.ones(len(knots)), np.eye(design.shape[1]))
        gram = (design.T @ (design * self.counts[:, None])).toarray()
        return np.asarray(gram + self.penalty * rough)

    def levels(self, z: Ints, gamma: Floats, beta: Floats) -> Floats:
        """Return the mean over the rows of each curve of some draws, shape (draws, curves)."""
        tree = self.tree(queries=QUERIES_IN_A_DRAW * len(z))
        return sums_over_rows(self.space, tree, z, gamma, beta) / len(self.x)
