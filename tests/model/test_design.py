import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.interpolate import BSpline

import pymc_auxspline as pas
from pymc_auxspline.model.graphs import evaluate
from pymc_auxspline.model.ops import DesignOp
from pymc_auxspline.numerics.basis import Space

X = np.random.default_rng(0).uniform(-1, 1.4, 60) ** 3
GAMMA, Z = np.array([1.1, -0.4, 0.9, 0.3]), np.array([1, 1, 0, 1])


@pytest.mark.parametrize("degree", range(5))
def test_bsplines_agree_with_scipy_and_the_bases_span_one_space(degree):
    t = np.concatenate([[X.min()] * (degree + 1), np.sort(GAMMA[Z == 1]), [X.max()] * (degree + 1)])
    bases = [
        evaluate(pas.design_matrix(X, GAMMA, Z, degree, basis))
        for basis in ("bspline", "truncated", "relative")
    ]
    np.testing.assert_allclose(
        bases[0][:, :-1], BSpline.design_matrix(X, t, degree).toarray(), atol=1e-12
    )
    assert not bases[0][:, -1].any()
    assert {np.linalg.matrix_rank(basis, 1e-8) for basis in [*bases, np.hstack(bases)]} == {
        degree + 4
    }


def test_the_papers_columns():
    x = np.array([1.0, 2.0, 4.0])
    assert evaluate(pas.design_matrix(x, [2.0], degree=0)).tolist() == [[1, 0], [1, 1], [1, 1]]
    assert evaluate(pas.design_matrix(x, [2.0], degree=2))[2].tolist() == [1, 4, 16, 4]
    assert evaluate(pas.design_matrix(x, [2.0], degree=1, basis="relative"))[:, 2].tolist() == [
        0,
        0,
        1,
    ]


@pytest.mark.parametrize("linker", ["cvm", "numba"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_backends_and_gradient(linker):
    gamma, z, beta = pt.dvector(), pt.lvector(), pt.dvector()
    matrices = [
        pas.design_matrix(X, gamma, z, 3, basis) for basis in ("bspline", "truncated", "relative")
    ]
    curve = DesignOp(Space(3, False, False, False, 0.0, 1.0), "apply")(
        X, gamma, z, [X.min(), X.max()], beta
    )
    outputs = [*matrices, curve, pytensor.grad((curve**2).sum(), beta)]
    mode = "NUMBA" if linker == "numba" else pytensor.compile.Mode("cvm", "fast_run")
    b = np.arange(8.0)
    *found, f, slope = pytensor.function([gamma, z, beta], outputs, mode=mode)(GAMMA, Z, b)
    for matrix, basis in zip(found, ("bspline", "truncated", "relative"), strict=True):
        np.testing.assert_allclose(matrix, evaluate(pas.design_matrix(X, GAMMA, Z, 3, basis)))
    np.testing.assert_allclose(f, found[0] @ b, atol=1e-12)
    np.testing.assert_allclose(slope, 2 * f @ found[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"basis": "cubic"}, "basis='cubic'"),
        ({"degree": -1}, "degree=-1"),
        ({"z": [1]}, "one z for each gamma"),
        ({"z": [1, 2]}, "neither 0 nor 1"),
        ({"basis": "relative"}, "knot at 0"),
        ({"basis": "bspline", "domain": (0.2, 1)}, "outside domain"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pas.design_matrix(X, [0.0, 0.5], **arguments)
