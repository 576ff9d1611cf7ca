"""The share of X'WX that comes from the factors of a quadratic, which tie all its rows together.

Each factor u adds +-(X'u)(X'u)'. The moments of u on each piece give X'u, as those of the response
give X'r. So a move still reads no rows, but the matrix is no longer banded.
"""

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import column, n_columns, piece_basis
from pymc_auxspline.numerics.jit import Floats, inner, seldom, stack
from pymc_auxspline.numerics.moments import moments_size
from pymc_auxspline.numerics.narrow import Reduction
from pymc_auxspline.numerics.simd import LANES, load, store
from pymc_auxspline.numerics.vectors import add_multiple, dot
from pymc_auxspline.sampler.knots.state import Chain, Config


@inner
def _write_loadings(chain: Chain, config: Config) -> None:
    """Write X' times each channel of the factors."""
    space, work = chain.space, chain.work
    order, size = space.degree + 1, moments_size(space.degree)
    m, channels = n_columns(space, config.k), work.loadings.shape[1]
    basis = stack()
    for j in range(m):
        for channel in range(index(channels)):
            work.loadings[index(j), channel] = 0.0
    for piece in range(config.k + 1):
        piece_basis(space, config.knots, config.k, piece, basis)
        moments = work.moments[index(config.rows[index(piece)])]
        for r in range(order):
            row = column(space, m, piece, r) * channels
            for group in range(channels // LANES):
                first = (work.first_factor // LANES + group) * size
                total = load(work.loadings, row + group * LANES)
                for d in range(order):
                    total = total + load(moments, first + d * LANES) * basis[r * order + d]
                store(work.loadings, row + group * LANES, total)


@seldom
def add_factors(chain: Chain, config: Config) -> None:
    """Add the factors' share to `work.precision`, which must hold the whole lower triangle."""
    work, curves = chain.work, len(config.c)
    band, rank = work.precision, len(work.signs)
    signed = work.signed
    _write_loadings(chain, config)
    for i in range(n_columns(chain.space, config.k) * curves):
        own = work.loadings[index(i // curves)]
        for b in range(curves):
            for channel in range(index(len(signed) if curves > 1 else 0)):
                signed[channel] = 0.0
            for j in range(rank):
                weight = chain.given.precision * work.signs[index(j)]
                signed[index(j * curves + b)] = weight * own[index(j * curves + i % curves)]
            for other in range(b, i + 1, curves):
                entry = dot(signed, work.loadings[index(other // curves)], len(signed))
                band.data[index(band.offset[index(i)] + other)] += entry


@inner
def with_factors(chain: Chain, config: Config, mean: Floats, border: Floats, plain: Reduction) -> Reduction:
    """Return one curve's reduction with the factors, given that without them, by Woodbury's identity.

    `work.precision` holds the banded L, and `mean` and `border` are L^-1 times their vectors. With
    B = L^-1 X'U, eliminating diag(signs) + B'B from the products of B and those two leaves their
    products under the whole precision. The positive signs come first, so no pivoting is needed.
    """
    work = chain.work
    band, rank, products = work.precision, len(work.signs), work.products
    _write_loadings(chain, config)
    for a in range(rank + 2):
        for b in range(index(a + 1)):
            products[index(a), b] = 0.0
    for i in range(n_columns(chain.space, config.k)):
        row, at = work.loadings[index(i)], band.offset[index(i)]
        for j in range(band.first[index(i)], i):
            add_multiple(row, -band.data[index(at + j)], work.loadings[index(j)])
        for a in range(index(rank)):
            row[a] *= band.data[index(at + i)]
        for a in range(rank):
            add_multiple(products[index(a), : a + 1], row[index(a)], row)
        add_multiple(products[rank, :rank], mean[index(i)], row)
        add_multiple(products[rank + 1, :rank], border[index(i)], row)
    log_det = plain.log_det
    for a in range(rank):
        weight = chain.given.precision * work.signs[a]
        pivot = products[a, a] + 1.0 / weight
        log_det -= np.log(weight * pivot)
        for b in range(a + 1, rank + 2):
            share = products[index(b), index(a)] / pivot
            for c in range(a + 1, b + 1):
                products[index(b), index(c)] -= share * products[index(c), index(a)]
    return Reduction(
        log_det=log_det,
        explained=plain.explained + products[rank, rank],
        cross=plain.cross + products[rank + 1, rank],
        overlap=plain.overlap + products[rank + 1, rank + 1],
        pivot=plain.pivot,
    )
