import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_auxspline.numerics.basis import Space, n_columns
from pymc_auxspline.numerics.curve import evaluate
from pymc_auxspline.numerics.gram import DesignLimits, log_prior_determinant
from pymc_auxspline.numerics.moments import allocate_tree, refresh_nodes
from pymc_auxspline.numerics.products import roughness, sparse_design, transpose
from tests import dense


def tree_of(space, x, penalty):
    refresh_nodes(space, tree := allocate_tree(space.degree, x, np.ones(len(x)), penalty))
    return tree


@st.composite
def splines(draw, jumps=None):
    degree, periodic = draw(st.integers(0, 6)), draw(st.booleans())
    natural = degree >= 2 and not periodic and draw(st.booleans())
    width = 10.0 ** draw(st.integers(-3, 9))
    lower = 0.0 if periodic else width * draw(st.integers(-50, 50))
    space = Space(
        degree,
        natural,
        periodic,
        draw(st.booleans()) if jumps is None else jumps,
        lower,
        lower + width,
    )
    places = draw(st.sets(st.integers(1, 39), max_size=7))
    rng = np.random.default_rng(draw(st.integers(0, 100)))
    return (
        space,
        lower + width * np.array(sorted(places), float) / 40,
        np.sort(rng.uniform(lower, lower + width, 1500)),
    )


@given(splines())
def test_basis_agrees_with_scipy_and_sums_to_one(spline):
    space, knots, x = spline
    ours = sparse_design(space, knots, x).toarray()
    np.testing.assert_allclose(ours, dense.design(space, knots, x), atol=1e-8)
    np.testing.assert_allclose(ours.sum(axis=1), 1.0, atol=1e-10)


@given(splines())
def test_products_agree_with_the_matrix(spline):
    space, knots, x = spline
    rows, rng = dense.design(space, knots, x), np.random.default_rng(0)
    beta, u = rng.normal(size=(2, rows.shape[1])), rng.normal(size=(2, len(x)))
    np.testing.assert_allclose(evaluate(space, knots, beta, x, 0), beta @ rows.T, atol=1e-7)
    np.testing.assert_allclose(
        transpose(space, x, knots, np.ones(len(knots)), u, rows.shape[1]), u @ rows, atol=1e-6
    )
    rough = dense.roughness(space, knots)
    on = np.ones(len(knots))
    np.testing.assert_allclose(roughness(space, x[:0], knots, on, beta), beta @ rough, atol=1e-5)
    if not space.periodic:
        by_rank = beta @ dense.roughness(space, knots, x)
        np.testing.assert_allclose(roughness(space, x, knots, on, beta), by_rank, atol=1e-5)
    for penalty in (0.0, 7.0):
        found = log_prior_determinant(space, knots, tree_of(space, x, penalty), DesignLimits(0.0))
        expected = np.linalg.slogdet(rows.T @ rows + penalty * rough)[1]
        np.testing.assert_allclose(found, expected, atol=1e-3)


@given(splines())
def test_the_order_of_x_does_not_change_the_curve(spline):
    space, knots, x = spline
    width, rng = space.upper - space.lower, np.random.default_rng(0)
    x = np.sort(np.concatenate([x, knots, [space.lower, space.upper, space.upper + 0.1 * width]]))
    beta, order = rng.normal(size=(1, n_columns(space, len(knots)))), rng.permutation(len(x))
    expected = beta @ sparse_design(space, knots, x).toarray().T
    for rows in (np.arange(len(x)), order):
        found = evaluate(space, knots, beta, x[rows], 0)
        np.testing.assert_allclose(found, expected[:, rows], rtol=1e-7, atol=1e-7)


@given(splines(jumps=False))
def test_curves_are_smooth_at_the_knots_and_the_seam(spline):
    space, knots, _ = spline
    beta, width = np.random.default_rng(0).normal(size=(1, 20)), space.upper - space.lower
    places = np.append(knots, 0.0) if space.periodic else knots
    for order in range(space.degree):
        left, right = (
            evaluate(space, knots, beta, places + side * 1e-11 * width, order) for side in (-1, 1)
        )
        np.testing.assert_allclose(left, right, atol=1e-5 * (40 * space.degree / width) ** order)


def test_the_test_of_rank_agrees_with_singular_values():
    rng, checked = np.random.default_rng(0), {True: 0, False: 0}
    for _ in range(1500):
        degree, periodic = int(rng.integers(4)), bool(rng.integers(2))
        space = Space(
            degree, degree > 1 and not periodic and bool(rng.integers(2)), periodic, False, 0.0, 1.0
        )
        x, knots = np.sort(rng.uniform(size=12)), np.sort(rng.uniform(size=rng.integers(9)))
        smallest = np.linalg.svd(dense.design(space, knots, x), compute_uv=False)[-1]
        if not 1e-13 < smallest < 1e-4:  # Between these, either answer is fair.
            found = log_prior_determinant(space, knots, tree_of(space, x, 0.0), DesignLimits(0.0))
            full = found > -np.inf
            assert full == (smallest > 1e-13)
            checked[full] += 1
    assert min(checked.values()) > 200
