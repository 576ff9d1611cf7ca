"""Reversible jump moves, which treat the knots as a set of locations whatever their intervals.

Each edits `chain.proposal` and returns the log of its share of the acceptance ratio: all but
the evidence, `placing` and the prior on the count. -inf rejects. `add` and `remove` supply the
knots' weights (see `edits`), so each docstring derives only the ratio of proposal densities, q.
Below, k is the current count, and the anchors of some knots are their outer neighbours.
"""

import numpy as np

from pymc_auxspline.numerics.basis import centre, edge, extended_knot
from pymc_auxspline.numerics.curve import count_below
from pymc_auxspline.numerics.jit import Floats, inlined, inner, stack
from pymc_auxspline.numerics.placing import log_density_at
from pymc_auxspline.sampler.knots.moves.edits import (
    add,
    between,
    choose,
    put_in,
    remove,
    remove_run,
    take_out,
    vacancies,
)
from pymc_auxspline.sampler.knots.state import SPARE_KNOTS, Chain

# The longest run of neighbours that moves as one: enough for a cubic's jump.
LONGEST_RUN = 4
# A local birth's window reaches fewer than this many values of x to each side. The reach is
# log-uniform, so half of the windows are a single gap.
WIDEST_REACH = 4.0
# The sd of the longest step, as a share of the room between the anchors. Most such steps stay
# inside.
LONGEST_STEP = 0.6
# A difference is multiplied by this at least, and by up to that much more. The whole of one often
# overshoots, and less than this hardly moves.
LEAST_MULTIPLE, FURTHER_MULTIPLE = 0.4, 0.6
# With `select`, this share of the windows are the whole domain, to go between a line and a curve.
# Of the others, this share are learned ones, and the rest let the chain find what tuning missed.
WHOLE_WINDOWS, LEARNED_WINDOWS = 0.8, 0.7


@inlined
def _edge(chain: Chain, i: int) -> float:
    return edge(chain.space, chain.current.knots, chain.current.k, i)


@inner
def step_size(chain: Chain, room: float) -> float:
    """Draw a signed step. Its scale runs from 0.6 `room` down to below the spacing of x.

    The law is symmetric, and depends on the knots only through `room` and their count.
    """
    depth = np.log(4.0 + len(chain.tree.x) / (chain.current.k + 1.0))
    shrink = np.exp(-depth * chain.rng.random() ** 2)
    return float(LONGEST_STEP * room * shrink * chain.rng.standard_normal())


@inner
def _place_from_prior(chain: Chain, slot: int) -> float:
    """Draw a place for a knot from its prior: in one of the bins, or else in its interval."""
    prior = chain.prior
    if len(prior.bins.log_density) == 0:
        return between(chain, prior.lower[slot], prior.upper[slot])
    picked = choose(chain, len(prior.bins.log_density))
    return between(chain, prior.bins.edges[picked], prior.bins.edges[picked + 1])


@inner
def birth_or_death(chain: Chain) -> float:
    """Add a knot in one of the G groups, at a place from its prior, or remove any knot.

    A birth in a group with `free` vacancies and width w multiplies the prior by free / w and
    has density 1 / (G w); the death that undoes it has probability 1 / (k + 1). The ratio is
    free G / (k + 1). The width cancels, so this serves fixed candidates too. Bins multiply the
    birth's density by d at the new place, so this is divided by d. `decide` has the prior's d.
    """
    prior, config = chain.prior, chain.proposal
    k, groups = config.k, prior.groups
    if chain.rng.random() < 0.5:
        slot = prior.leaders[choose(chain, groups)]
        free = vacancies(chain, slot)
        if free <= 0:
            return -np.inf
        place = _place_from_prior(chain, slot)
        put_in(config, place, slot)
        return float(np.log(free * groups / (k + 1))) - log_density_at(prior.bins, place)
    if k == 0:
        return -np.inf
    i = choose(chain, k)
    slot, place = config.slots[i], config.knots[i]
    take_out(config, i)
    return float(np.log(k / (vacancies(chain, slot) * groups))) + log_density_at(prior.bins, place)


@inlined
def _promising_place(chain: Chain) -> float:
    """Pick a leap of the residuals or a knot, from those that tuning saw. NaN is none."""
    if chain.leaps_seen and chain.rng.random() < 0.5:
        return float(chain.leaps[choose(chain, min(chain.leaps_seen, len(chain.leaps)))])
    archived = chain.archive[choose(chain, len(chain.archive))]
    return archived[1 + choose(chain, int(archived[0]))] if archived[0] else np.nan


@inner
def local_birth_or_death(chain: Chain) -> float:
    """Add or remove a knot in a short window about a place that tuning found promising.

    A jump fits in just one gap between the n values of x, which a uniform birth finds once in n
    tries. The window is picked without a look at the current knots. If it has width w and holds r
    of them, a birth has density 1 / w, and the death that undoes it has probability 1 / (r + 1).
    So a birth has q = w / (r + 1), and a death its inverse.
    """
    x, knots, k = chain.tree.x, chain.current.knots, chain.current.k
    place = _promising_place(chain)
    if np.isnan(place):
        return -np.inf
    site = count_below(x, len(x), place, False)
    reach = int(WIDEST_REACH ** chain.rng.random())
    left = x[max(site - reach, 0)]
    right = x[min(site + reach - 1, len(x) - 1)]
    if not left < right:
        return -np.inf
    first = count_below(knots, k, left, False)
    inside = count_below(knots, k, right, True) - first
    if chain.rng.random() < 0.5:
        log_q = np.log((right - left) / (inside + 1))
        return float(log_q + add(chain, between(chain, left, right)))
    if inside == 0:
        return -np.inf
    return float(np.log(inside / (right - left)) + remove(chain, first + choose(chain, inside)))


@inner
def relocate(chain: Chain) -> float:
    """Move one knot to a place from its prior, in any group.

    This is a death and then a birth. G and the count cancel, which leaves the vacancies of the
    new group over those of the old, both counted without the knot; and d at the old place
    over d at the new.
    """
    prior, config = chain.prior, chain.proposal
    if config.k == 0:
        return -np.inf
    i = choose(chain, config.k)
    old, new = config.slots[i], prior.leaders[choose(chain, prior.groups)]
    place = _place_from_prior(chain, new)
    log_q = log_density_at(prior.bins, config.knots[i]) - log_density_at(prior.bins, place)
    take_out(config, i)
    ratio = vacancies(chain, new) / vacancies(chain, old)
    put_in(config, place, new)
    return float(np.log(ratio)) + log_q


@inner
def slide(chain: Chain) -> float:
    """Shift one knot between its anchors, across the seam if the curve is periodic.

    The anchors stay, so the step back has the same law: q = 1.
    """
    space, knots, k = chain.space, chain.current.knots, chain.current.k
    if k == 0:
        return -np.inf
    i = choose(chain, k)
    left = extended_knot(space, knots, k, i)
    right = extended_knot(space, knots, k, i + 2)
    location = knots[i] + step_size(chain, right - left)
    if not left < location < right:
        return -np.inf
    if space.periodic:
        location %= space.upper
    return remove(chain, i) + add(chain, location)


@inlined
def _replace_run(chain: Chain, start: int, length: int, new: Floats, new_length: int) -> float:
    """Exchange a run of knots for others, which must rise strictly between the same anchors."""
    last = _edge(chain, start)
    for j in range(new_length):
        if not new[j] > last:
            return -np.inf
        last = new[j]
    if not last < _edge(chain, start + length + 1):
        return -np.inf
    prior = chain.prior
    if length == new_length and prior.groups == 1:  # The weights cancel.
        for j in range(length):
            chain.proposal.knots[start + j] = new[j]
        return 0.0 if prior.lower[0] <= new[0] and last <= prior.upper[0] else -np.inf
    total = remove_run(chain, start, length)
    for j in range(new_length):
        total += add(chain, new[j])
    return total


@inner
def add_difference(chain: Chain) -> float:
    """Shift a run of knots by a multiple of the difference between two archived runs.

    Neighbouring knots trade off along narrow ridges, which such differences follow (ter Braak
    and Vrugt, 2008). The runs are the nearest few knots on each side of a place that is picked
    without a look at the current knots, and they must stay on their sides of it. Exchanging the
    two archived sets undoes the move, so q = 1.
    """
    archive, knots, k = chain.archive, chain.current.knots, chain.current.k
    first = archive[choose(chain, len(archive))]
    second = archive[choose(chain, len(archive))]
    third = archive[choose(chain, len(archive))]
    piece = choose(chain, int(third[0]) + 1)
    place = centre(chain.space, third[1:], int(third[0]), piece)
    here = count_below(knots, k, place, False)
    a = count_below(first[1:], int(first[0]), place, False)
    b = count_below(second[1:], int(second[0]), place, False)
    left = min(choose(chain, LONGEST_RUN + 1), here, a, b)
    right = min(choose(chain, LONGEST_RUN + 1), k - here, int(first[0]) - a, int(second[0]) - b)
    if left + right == 0:
        return -np.inf
    factor = LEAST_MULTIPLE + FURTHER_MULTIPLE * chain.rng.random() ** 2
    new = stack()
    for j in range(-left, right):
        new[left + j] = knots[here + j] + factor * (first[1 + a + j] - second[1 + b + j])
        if (new[left + j] < place) != (j < 0):
            return -np.inf
    return _replace_run(chain, here - left, left + right, new, left + right)


@inner
def split_or_merge(chain: Chain) -> float:
    """Split a knot t into t - u d and t + (1 - u) d, or merge two neighbours.

    u has one law in both directions; u = 0 or 1 is a birth or death beside a knot that stays.
    With the anchors g apart, d = g U**2 has density 1 / (2 sqrt(d g)). The map from (t, d) has
    Jacobian 1, and there are as many knots to split as there are then pairs to merge. So a
    split has q = 2 sqrt(d g), and a merge its inverse.
    """
    knots, k = chain.current.knots, chain.current.k
    u = min(max(2.0 * chain.rng.random() - 0.5, 0.0), 1.0)
    length = 1 + choose(chain, 2)
    if length > k:
        return -np.inf
    i = choose(chain, k - length + 1)
    room = _edge(chain, i + length + 1) - _edge(chain, i)
    new = stack()
    if length == 1:
        gap = room * chain.rng.random() ** 2
        new[0], new[1] = knots[i] - u * gap, knots[i] + (1.0 - u) * gap
    else:
        gap = knots[i + 1] - knots[i]
        new[0] = knots[i + 1] if u == 1.0 else knots[i] + u * gap
    log_split = 0.5 * np.log(4.0 * gap * room)
    return (log_split if length == 1 else -log_split) + _replace_run(
        chain, i, length, new, 3 - length
    )


@inlined
def _pick_window(chain: Chain) -> tuple[float, float]:
    """Pick a stretch of x, without a look at the knots: all, a learned one, or any."""
    windows, x, learned = chain.windows, chain.tree.x, 0
    if chain.prior.p_none > 0.0 and chain.rng.random() < WHOLE_WINDOWS:
        return chain.space.lower, chain.space.upper
    while learned < len(windows) and windows[learned, 0] < windows[learned, 1]:
        learned += 1
    if learned > 0 and chain.rng.random() < LEARNED_WINDOWS:
        row = choose(chain, learned)
        left, right = windows[row, 0], windows[row, 1]
    else:
        middle = choose(chain, len(x))
        reach = int(len(x) ** chain.rng.random())
        left = x[max(middle - reach, 0)]
        right = x[min(middle + reach, len(x) - 1)]
    width = right - left
    return left - width * chain.rng.random() ** 2, right + width * chain.rng.random() ** 2


@inner
def refill_window(chain: Chain) -> float:
    """Exchange the r knots in a window of width w for r' uniform ones.

    A narrow event needs several knots at once, and none of them helps alone. r' is uniform up
    to a bound, which r must also keep. A set of r' uniform points has density r'! / w**r', so
    q = (r! / w**r) / (r'! / w**r').
    """
    knots, k = chain.current.knots, chain.current.k
    left, right = _pick_window(chain)
    left = max(left, chain.space.lower)
    right = min(right, chain.space.upper)
    most = min(chain.space.degree + 3, SPARE_KNOTS)
    start = count_below(knots, k, left, False)
    length = count_below(knots, k, right, True) - start
    new_length = choose(chain, most + 1)
    if length > most or length + new_length == 0 or not left < right:
        return -np.inf
    total = remove_run(chain, start, length)
    for j in range(length):
        total += np.log((j + 1) / (right - left))
    for j in range(new_length):
        total += add(chain, between(chain, left, right)) - np.log((j + 1) / (right - left))
    return total
