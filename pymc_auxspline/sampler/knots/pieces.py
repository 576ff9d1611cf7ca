"""The sums X'WX and X'r over each piece of a proposed curve.

A move changes only a few pieces. The proposal shares the sums of the others with the current state.
"""

from pymc_auxspline.numerics import gram
from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import extended_knot, shaping_knots
from pymc_auxspline.numerics.cubic import project_cubic, write_basis
from pymc_auxspline.numerics.jit import inlined, inner
from pymc_auxspline.numerics.moments import sites_below
from pymc_auxspline.numerics.placing import cost_of_thin_functions, log_density_of_places
from pymc_auxspline.numerics.simd import LANES, load, store
from pymc_auxspline.sampler.knots.state import Chain


@inlined
def _shared_knots(chain: Chain) -> tuple[int, int]:
    """Count the first knots, and then the last ones, that the proposal has not changed."""
    old, new = chain.current, chain.proposal
    k = new.k
    before = old.k
    head = 0
    tail = 0
    while head < min(k, before) and old.knots[index(head)] == new.knots[index(head)]:
        head += 1
    while (
        head + tail < min(k, before)
        and old.knots[index(before - 1 - tail)] == new.knots[index(k - 1 - tail)]
    ):
        tail += 1
    return head, tail


@inlined
def _pad_knots(chain: Chain) -> None:
    knots, k, edges = chain.proposal.knots, chain.proposal.k, chain.work.edges
    for i in range(3):
        edges[i] = extended_knot(chain.space, knots, k, i - 2)
        edges[index(k + 3 + i)] = extended_knot(chain.space, knots, k, k + 1 + i)
    for i in range(k):
        edges[index(i + 3)] = knots[index(i)]


@inner
def update_pieces(chain: Chain, fresh: bool) -> None:
    """Give every proposed piece its sums, reusing the current ones unless `fresh`.

    A piece needs new moments if one of its ends has moved, and new sums if any of the knots
    within `reach` of it has, since those shape its basis. All need new sums if the pieces have
    been made flat, or let go. The prior's factors on the places of the knots follow from the sums.
    """
    space = chain.space
    tree = chain.tree
    work = chain.work
    old = chain.current
    new = chain.proposal
    k, before = new.k, old.k
    fresh |= new.flat != old.flat
    tree.flatness = chain.prior.flatness * new.flat
    head, tail = (0, 0) if fresh else _shared_knots(chain)
    reach = shaping_knots(space)
    first = max(head - reach, 0)
    last = min(k - tail + reach, k)
    if head == k == before and not fresh:
        first, last = k + 1, k
    elif space.periodic and min(head, tail) <= reach:
        first, last = 0, k
    cubic = space.degree == 3 and reach == 2 and k > 0
    if cubic:
        _pad_knots(chain)
    work.changed[0], work.changed[1] = first, last + 1 - first
    for p in range(k + 1):
        taken = before + 1 + p - first if p <= last else p + before - k
        new.rows[index(p)] = old.rows[index(p if p < first else taken)]
    start = 0 if head == 0 else sites_below(tree, new.knots[index(head - 1)])
    for p in range(head, min(k - tail + 1, k + 1 - (first > last))):
        moments = work.moments[index(new.rows[index(p)])]
        start = gram.measure_piece(space, tree, new.knots, k, p, start, moments)
    for p in range(first, last + 1 if cubic else 0):  # Apart from the rest, so that they overlap.
        write_basis(space, work.edges, k, p, work.bases[index(p)])
    for p in range(first, last + 1):
        row = index(new.rows[index(p)])
        kept = index(old.rows[index(p if p < head else max(p + before - k, 0))])
        moments = work.moments[row if head <= p <= k - tail else kept]
        for at in range(len(moments) // LANES):
            store(work.moments[row], at * LANES, load(moments, at * LANES))
        if cubic:
            project_cubic(tree, work.bases[index(p)], moments, work.sums[row])
        else:
            gram.project_piece(space, tree, new.knots, k, p, moments, work.sums[row])
    if first <= last:
        pieces = gram.Pieces(work.sums, new.rows, k)
        cost = cost_of_thin_functions(space, pieces, chain.prior.resolution, work.column_sums)
        new.placing = log_density_of_places(chain.prior.bins, new.knots, k) - cost


@inner
def adopt_pieces(chain: Chain) -> None:
    """Make the proposed pieces the current ones, and free the rows that they replace."""
    old, new = chain.current, chain.proposal
    first, count = chain.work.changed[0], chain.work.changed[1]
    k, before = new.k, old.k
    for j in range(count + before - k):
        new.rows[index(k + 1 + j)] = old.rows[index(first + j)]
    for j in range(index(before + 1 + count)):
        old.rows[j] = new.rows[j]
