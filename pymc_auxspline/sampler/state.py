"""The records that the moves work on."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from numba.experimental import structref

from pymc_auxspline.numerics.banded import Band, allocate_band
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.cubic import BASIS_SIZE
from pymc_auxspline.numerics.densities import P_NONE
from pymc_auxspline.numerics.gram import DesignLimits, sums_size
from pymc_auxspline.numerics.handle import HandleType
from pymc_auxspline.numerics.jit import Floats, Ints, in_place, inner, kernel
from pymc_auxspline.numerics.links import Links, allocate_links
from pymc_auxspline.numerics.moments import Tree, allocate_tree, moments_size, refresh_nodes
from pymc_auxspline.numerics.quads import LANES
from pymc_auxspline.numerics.term import Term

# The most knots that one move adds before the count is checked against its limit.
SPARE_KNOTS = 16
# Room for the stretches of x that the sampler has learned to look at closely.
MAX_WINDOWS = 64
# Sets of knots that are kept from tuning.
ARCHIVE_SIZE = 200
# Rows of the table of tried and accepted moves; its last row counts singular proposals.
N_TALLIES = 16
SINGULAR = N_TALLIES - 1


class Weighting(Enum):
    """Which channels of weights follow the counts in a chain's tree."""

    EQUAL = "none: every row has the same weight"
    SEPARATE = "one for each curve"
    COUPLED = "one for each pair of curves a >= b"


class Prior(NamedTuple):
    """The prior on the knots. A slot is an interval; identical intervals form a group."""

    lower: Floats  # (K,)
    upper: Floats
    leader: Ints  # (K,) the first slot of each slot's group
    leaders: Ints  # (groups,)
    capacity: Ints  # (K,) the size of each slot's group
    members: Ints  # (K,) the slots, group after group
    first_member: Ints  # (K,) where each slot's group starts among the members
    log_prior: Floats
    limits: DesignLimits
    rows: float
    intercept: bool
    learn_c: bool
    p_none: float  # The chance of no effect, given no knots.
    monotone: int


class Config(NamedTuple):
    """Sorted knots and c: the state once the coefficients are integrated out."""

    k: Ints  # (1,) the count
    knots: Floats
    slots: Ints  # the interval of each knot
    rows: Ints  # where the sums of each piece are kept; then the rows of the pool that are free
    c: Floats  # (curves,)
    evidence: Floats  # (1,) its logarithm


class Given(NamedTuple):
    """What the moves hold fixed. The first three have a value for each curve."""

    scale: Floats
    level_variance: Floats
    shift: Floats  # taken off the working response, so that its sums keep their digits
    precision: Floats  # (1,) multiplies the tree's weights and responses, and the links


class Draw(NamedTuple):
    """The term's variables, laid out as in the trace."""

    z: Ints
    gamma: Floats
    beta: Floats  # (curves, size)
    c: Floats  # (curves,)


class Work(NamedTuple):
    """Work space, holding whatever was factored last."""

    sums: Floats  # a pool of rows for `Pieces`
    moments: Floats  # the moments behind each of those rows
    changed: Ints  # (2,) the first proposed piece with new sums, and how many there are
    edges: Floats  # the proposed knots, with three more at each end
    bases: Floats  # for each proposed piece of a cubic
    design: Band  # Cholesky factor of P
    precision: Band  # Cholesky factor L of the coefficients' posterior precision
    probe: Floats
    mean: Floats  # L^-1 X'r
    border: Floats  # (curves, rows) L^-1 times the weights that give each curve's level
    overlap: Band  # Cholesky factor of border border'
    level: Band  # Cholesky factor R of the levels' posterior precision
    level_mean: Floats  # R' times their posterior mean
    small: Floats  # (curves,)
    white: Floats  # (2, rows + curves) whitened coefficients, then levels


class Chain(structref.StructRefProxy):
    """Everything about one term in one chain. Python and the kernels see the same arrays."""

    space: Space
    prior: Prior
    tree: Tree
    links: Links
    separate: bool  # No row of the likelihood reads two of the curves.
    given: Given
    current: Config
    proposal: Config
    saved: Config
    gamma: Floats  # (K,) where the knots that are off would be
    beta: Floats  # (curves, size) B-spline coefficients for the current knots
    saved_beta: Floats
    work: Work
    windows: Floats  # (MAX_WINDOWS, 2); unused rows have no width
    archive: Floats  # (ARCHIVE_SIZE, 1 + L): a count, then sorted knots
    tally: Floats  # (N_TALLIES, 2) tried, accepted
    rng: np.random.Generator


_FIELDS = list(Chain.__annotations__)
structref.define_proxy(Chain, HandleType, _FIELDS)


@kernel
def _pack(fields: tuple[Any, ...]) -> Chain:
    return Chain(*fields)


@in_place
def refresh_tree(chain: Chain) -> None:
    """Take up new values in the tree. The pieces are stale until the next sweep."""
    refresh_nodes(chain.space, chain.tree)


@inner
def copy_config(source: Config, target: Config) -> None:
    """Copy the knots, their intervals, c and the evidence."""
    k = source.k[0]
    target.k[0] = k
    for i in range(np.uint64(k)):
        target.knots[i] = source.knots[i]
        target.slots[i] = source.slots[i]
    for curve in range(len(source.c)):
        target.c[curve] = source.c[curve]
    target.evidence[0] = source.evidence[0]


def _prior(term: Term) -> Prior:
    _, leaders, group, sizes = np.unique(
        term.intervals, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    group = group.ravel()
    return Prior(
        lower=term.intervals[:, 0].copy(),
        upper=term.intervals[:, 1].copy(),
        leader=leaders[group],
        leaders=leaders,
        capacity=sizes[group],
        members=np.argsort(group, kind="stable"),
        first_member=(np.cumsum(sizes) - sizes)[group],
        log_prior=term.log_prior.copy(),
        limits=DesignLimits(term.settings.min_gap),
        rows=float(len(term.x)),
        intercept=term.settings.intercept,
        learn_c=term.settings.learn_c,
        p_none=P_NONE * term.settings.select,
        monotone=term.settings.monotone,
    )


def _config(term: Term) -> Config:
    room = term.max_knots + SPARE_KNOTS
    slots, rows = np.zeros(room, np.int64), np.arange(2 * (term.max_knots + 1))
    return Config(
        np.zeros(1, np.int64), np.zeros(room), slots, rows, np.ones(term.curves), np.zeros(1)
    )


def _work(term: Term, channels: int, linked: bool) -> Work:
    degree, curves = term.space.degree, term.curves
    pieces, rows = term.max_knots + 1, term.size * curves
    return Work(
        sums=np.zeros((2 * pieces, channels + 1, sums_size(degree))),
        moments=np.zeros((2 * pieces, -(-channels // LANES) * moments_size(degree))),
        changed=np.zeros(2, np.int64),
        edges=np.zeros(pieces + 5),
        bases=np.zeros((pieces, BASIS_SIZE)),
        design=allocate_band(degree, term.size, 1),
        precision=allocate_band(term.size if linked else degree, term.size, curves),
        probe=np.zeros(term.size),
        mean=np.zeros(rows),
        border=np.zeros((curves, rows)),
        overlap=allocate_band(0, 1, curves),
        level=allocate_band(0, 1, curves),
        level_mean=np.zeros(curves),
        small=np.zeros(curves),
        white=np.zeros((2, rows + curves)),
    )


def allocate(term: Term, weighting: Weighting, links: int, rng: np.random.Generator) -> Chain:
    """Make a chain with no knots and no likelihood. It draws from the stream of `rng`.

    The tree's channels are the counts, the weights, and the weighted response of each curve.
    """
    curves, slots = term.curves, len(term.intervals)
    pairs = curves * (curves + 1) // 2
    n_gram = 1 + {Weighting.EQUAL: 0, Weighting.SEPARATE: curves}.get(weighting, pairs)
    fields = {
        "space": term.space,
        "prior": _prior(term),
        "tree": allocate_tree(
            term.space.degree, term.sites, term.counts, n_gram, n_gram + curves, term.penalty
        ),
        "links": allocate_links(links),
        "separate": weighting is not Weighting.COUPLED or curves == 1,
        "given": Given(np.ones(curves), np.ones(curves), np.zeros(curves), np.ones(1)),
        "current": _config(term),
        "proposal": _config(term),
        "saved": _config(term),
        "gamma": np.zeros(slots),
        "beta": np.zeros((curves, term.size)),
        "saved_beta": np.zeros((curves, term.size)),
        "work": _work(term, n_gram + curves, links > 0),
        "windows": np.zeros((MAX_WINDOWS, 2)),
        "archive": np.zeros((ARCHIVE_SIZE, 1 + term.max_knots)),
        "tally": np.zeros((N_TALLIES, 2)),
        "rng": rng,
    }
    chain = _pack(tuple(fields[name] for name in _FIELDS))
    chain.__dict__.update(fields)
    refresh_tree(chain)
    return chain
