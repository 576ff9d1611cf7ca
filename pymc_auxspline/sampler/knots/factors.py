"""The share of X'WX that comes from the factors of a quadratic, which tie all its rows together.

Each factor u adds +-(X'u)(X'u)'. The moments of u on each piece give X'u, as those of the response
give X'r. So a move still reads no rows, but the matrix is no longer banded.
"""

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.basis import column, n_columns, piece_basis
from pymc_auxspline.numerics.jit import inlined, inner, seldom, stack
from pymc_auxspline.numerics.moments import moments_size
from pymc_auxspline.numerics.simd import LANES, load, store
from pymc_auxspline.numerics.vectors import dot
from pymc_auxspline.sampler.knots.state import Chain, Config


@inlined
def has_factors(chain: Chain) -> bool:
    """Tell whether the evidence is to allow for any factors."""
    return len(chain.work.signs) > 0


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
