"""The state of one term's knots in one chain, with the prior and the work space of their moves."""

from enum import Enum, IntEnum
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import Band, allocate_band
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.couplings import Couplings, allocate_couplings
from pymc_auxspline.numerics.cubic import BASIS_SIZE
from pymc_auxspline.numerics.densities import P_NONE
from pymc_auxspline.numerics.gram import DesignLimits, sums_size
from pymc_auxspline.numerics.jit import Floats, Floats2D, Floats3D, Ints, inner
from pymc_auxspline.numerics.moments import Tree, moments_size
from pymc_auxspline.numerics.placing import Bins
from pymc_auxspline.numerics.simd import LANES
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.numerics.term import Term

# The most knots that one move adds before the count is checked against its limit.
SPARE_KNOTS = 16
# Room for the stretches of x that the sampler has learned to look at closely.
MAX_WINDOWS = 64
# Sets of knots that are kept from tuning.
ARCHIVE_SIZE = 200
# And this many places at which the residuals leap.
MOST_LEAPS = 400


class Move(IntEnum):
    """The kinds of proposal, and their rows in the tally. `sweep` makes those up to FLAT."""

    BIRTH_DEATH = 0
    RELOCATE = 1
    SLIDE = 2
    SPLIT_MERGE = 3
    WINDOW = 4
    ADD_DELETE = 5
    SWAP = 6
    LOCATION = 7
    NUDGE = 8
    C = 9
    DIFFERENCE = 10
    LOCAL_BIRTH_DEATH = 11
    FLAT = 12
    CORRECTION = 13
    RESCALING = 14
    PRIOR_BIRTH = 15
    CENTRING = 16
    JOINT = 17
    RANDOM_WALK = 18
    OUTLIER_EXCHANGE = 19


class Weighting(Enum):
    """Which channels of weights follow the counts in a chain's tree."""

    EQUAL = "none: every row has the same weight"
    SEPARATE = "one for each curve"
    COUPLED = "one for each pair of curves a >= b"


class KnotPrior(Struct):
    """The prior on the knots. A slot is an interval; identical intervals form a group."""

    lower: Floats  # (K,)
    upper: Floats
    leader: Ints  # (K,) the first slot of each slot's group
    groups: int
    leaders: Ints  # (K,) the first slot of each group, and then room to spare
    capacity: Ints  # (K,) the size of each slot's group
    members: Ints  # (K,) the slots, group after group
    first_member: Ints  # (K,) where each slot's group starts among the members
    log_prior: Floats
    limits: DesignLimits
    bins: Bins  # See `placing` for these two.
    resolution: float
    rows: float
    intercept: bool
    learn_c: bool
    p_none: float  # The chance of no effect, given this count:
    plainest: int
    monotone: int
    flatness: float  # The tree's, when the pieces are flat.
    log_odds_of_flat: float
    # If several series share their knots, these take the place of `log_prior`. See `sharing`.
    log_odds: Floats  # (K,) of a knot in each slot
    of_others: int  # The changes that other series have. Their slots have no width.
    log_shared: Floats  # by the number of changes in all


class Config(Struct):
    """Sorted knots and c: the state once the coefficients are integrated out."""

    k: int  # the count
    knots: Floats
    slots: Ints  # the interval of each knot
    rows: Ints  # where the sums of each piece are kept; then the rows of the pool that are free
    c: Floats  # (curves,)
    flat: bool
    evidence: float  # its logarithm
    placing: float  # The log of the prior's two factors in `placing`, once the pieces are summed.


class Given(Struct):
    """What the moves hold fixed. The first three have a value for each curve."""

    scale: Floats
    level_variance: Floats
    shift: Floats  # taken off the working response, so that its sums keep their digits
    precision: float  # multiplies the tree's weights and responses, and the couplings


class Draw(NamedTuple):
    """The term's variables, laid out as in the trace."""

    z: Ints
    gamma: Floats
    beta: Floats2D  # (curves, size)
    c: Floats  # (curves,)


class Work(Struct):
    """Work space, holding whatever was factored last."""

    sums: Floats3D  # a pool of rows for `Pieces`
    moments: Floats2D  # the moments behind each of those rows
    changed: Ints  # (2,) the first proposed piece with new sums, and how many there are
    edges: Floats  # the proposed knots, with three more at each end
    bases: Floats2D  # for each proposed piece of a cubic
    design: Band  # Cholesky factor of P
    precision: Band  # Cholesky factor L of the coefficients' posterior precision
    probe: Floats
    column_sums: Floats2D  # (2, size)
    mean: Floats  # L^-1 X'r
    border: Floats2D  # (curves, rows) L^-1 times the weights that give each curve's level
    overlap: Band  # Cholesky factor of border border'
    level: Band  # Cholesky factor R of the levels' posterior precision
    level_mean: Floats  # R' times their posterior mean
    small: Floats  # (curves,)
    white: Floats2D  # (2, rows + curves) whitened coefficients, then levels
    # The tree may also hold the `factors` of a quadratic, from this channel on: curve by curve for
    # the first, then for the second, and so on.
    first_factor: int
    signs: Floats
    loadings: Floats2D  # (size, those channels) X' times them
    signed: Floats  # One row of that, with its signs.


class Chain(Struct):
    """The knots and the coefficients of one term in one chain, with what their moves need."""

    space: Space
    prior: KnotPrior
    tree: Tree
    couplings: Couplings
    separate: bool  # No row of the likelihood reads two of the curves.
    given: Given
    current: Config
    proposal: Config
    saved: Config
    gamma: Floats  # (K,) where the knots that are off would be
    beta: Floats2D  # (curves, size) B-spline coefficients for the current knots
    saved_beta: Floats2D
    work: Work
    windows: Floats2D  # (MAX_WINDOWS, 2); unused rows have no width
    archive: Floats2D  # (ARCHIVE_SIZE, 1 + L): a count, then sorted knots
    leaps: Floats  # The latest x, with repeats, at which tuning saw the residuals leap.
    leaps_seen: int
    tally: Floats2D  # for each `Move`: tried, accepted
    singular: int  # proposals that had no finite density
    rng: np.random.Generator


@inner
def copy_config(source: Config, target: Config) -> None:
    """Copy the knots, their intervals, c, the flatness, and what was computed from them."""
    k = source.k
    target.k = k
    for i in range(np.uint64(k)):
        target.knots[i] = source.knots[i]
        target.slots[i] = source.slots[i]
    for curve in range(len(source.c)):
        target.c[curve] = source.c[curve]
    target.flat = source.flat
    target.evidence = source.evidence
    target.placing = source.placing


@inner
def log_knot_prior(prior: KnotPrior, config: Config) -> float:
    """Return the log prior of the indicators z of a configuration whose count is allowed."""
    if len(prior.log_odds) == 0:
        return float(prior.log_prior[config.k])
    total, changes = 0.0, prior.of_others
    for i in range(config.k):
        slot = config.slots[i]
        total += prior.log_odds[slot]
        changes += prior.lower[slot] < prior.upper[slot]
    return total + prior.log_shared[changes] if changes < len(prior.log_shared) else -np.inf


def _prior(term: Term) -> KnotPrior:
    pairs = term.intervals[:, 0] + 1j * term.intervals[:, 1]
    _, leaders, group, sizes = np.unique(pairs, True, True, True)
    return KnotPrior(
        lower=term.intervals[:, 0].copy(),
        upper=term.intervals[:, 1].copy(),
        leader=leaders[group],
        groups=len(leaders),
        leaders=np.resize(leaders, len(group)),
        capacity=sizes[group],
        members=np.argsort(group, kind="stable"),
        first_member=(np.cumsum(sizes) - sizes)[group],
        log_prior=term.log_prior.copy(),
        limits=DesignLimits(term.settings.min_gap),
        bins=term.bins,
        rows=float(len(term.x)),
        intercept=term.settings.intercept,
        learn_c=term.settings.learn_c,
        p_none=P_NONE * term.settings.select,
        plainest=term.plainest_count,
        monotone=term.settings.monotone,
        flatness=term.flatness,
        log_odds_of_flat=term.settings.log_odds_of_flat,
        log_odds=np.empty(0),
    )


def _config(term: Term) -> Config:
    room = term.max_knots + SPARE_KNOTS
    return Config(
        knots=np.zeros(room),
        slots=np.zeros(room, np.int64),
        rows=np.arange(2 * (term.max_knots + 1)),
        c=np.ones(term.curves),
    )


def _padded(channels: int) -> int:
    return -(-channels // LANES) * LANES


def _work(term: Term, channels: int, coupled: bool, rank: int = 0) -> Work:
    degree, curves = term.space.degree, term.curves
    first_factor, factors = _padded(channels), _padded(rank * curves)
    pieces = term.max_knots + 1
    rows = term.size * curves
    return Work(
        sums=np.zeros((2 * pieces, channels + 1, sums_size(degree))),
        moments=np.zeros((2 * pieces, (first_factor + factors) // LANES * moments_size(degree))),
        changed=np.zeros(2, np.int64),
        edges=np.zeros(pieces + 5),
        bases=np.zeros((pieces, BASIS_SIZE)),
        design=allocate_band(degree, term.size, 1),
        precision=allocate_band(term.size if coupled else degree, term.size, curves),
        probe=np.zeros(term.size),
        column_sums=np.zeros((2, term.size)),
        mean=np.zeros(rows),
        border=np.zeros((curves, rows)),
        overlap=allocate_band(0, 1, curves),
        level=allocate_band(0, 1, curves),
        level_mean=np.zeros(curves),
        small=np.zeros(curves),
        white=np.zeros((2, rows + curves)),
        first_factor=first_factor,
        signs=np.zeros(0),
        loadings=np.zeros((term.size, factors)),
        signed=np.zeros(factors),
    )


def make_room_for_factors(chain: Chain, term: Term, signs: Floats, queries: float) -> None:
    """Let a chain take a quadratic whose factors have these signs. Focus it anew afterwards."""
    n_gram = chain.tree.n_gram
    if _padded(len(signs) * term.curves) != chain.work.loadings.shape[1]:
        work = _work(term, n_gram + term.curves, len(signs) > 0, len(signs))
        channels = work.first_factor + work.loadings.shape[1]
        chain.assign(work=work, tree=term.tree(n_gram, channels, queries))
    chain.work.signs, chain.work.signed[:] = signs, 0.0


def allocate(
    term: Term, weighting: Weighting, couplings: int, queries: float, rng: np.random.Generator
) -> Chain:
    """Make a chain with no knots and no likelihood. It draws from the stream of `rng`.

    The tree's channels are the counts, the weights, and the weighted response of each curve. It
    expects some `queries` between one change of those and the next.
    """
    curves, pairs = term.curves, term.curves * (term.curves + 1) // 2
    n_gram = 1 + {Weighting.EQUAL: 0, Weighting.SEPARATE: curves}.get(weighting, pairs)
    channels = n_gram + curves
    given = Given(
        scale=np.ones(curves), level_variance=np.ones(curves), shift=np.zeros(curves), precision=1.0
    )
    return Chain(
        space=term.space,
        prior=_prior(term),
        tree=term.tree(n_gram, channels, queries),
        couplings=allocate_couplings(couplings, term.sites),
        separate=weighting is not Weighting.COUPLED or curves == 1,
        given=given,
        current=_config(term),
        proposal=_config(term),
        saved=_config(term),
        gamma=np.zeros(len(term.intervals)),
        beta=np.zeros((curves, term.size)),
        saved_beta=np.zeros((curves, term.size)),
        work=_work(term, channels, couplings > 0),
        windows=np.zeros((MAX_WINDOWS, 2)),
        leaps=np.zeros(MOST_LEAPS),
        archive=np.zeros((ARCHIVE_SIZE, 1 + term.max_knots)),
        tally=np.zeros((len(Move), 2)),
        rng=rng,
    )
