"""The quick ways of a joint draw give the precision, the gradient and the factor of the plain."""

import numba
import numpy as np
import pandas as pd
import pytest

from pymc_auxspline.fitting import regression
from pymc_auxspline.numerics import wide
from pymc_auxspline.numerics.banded import Band
from pymc_auxspline.sampler.joint import _add_rows, _fold, assemble
from pymc_auxspline.sampler.panels import add_panels
from pymc_auxspline.sampler.predictor import joint_of
from pymc_auxspline.spec.engine import make_sampler

SERIES = "y ~ trend(t) + season(t, [7, 24]) + v + ar(t) + outliers()"


@numba.njit
def sums(predictor, shape, by_panels):
    joint, quadratic = joint_of(predictor), predictor.quadratic
    band = Band(np.zeros(len(shape.data)), shape.first, shape.offset)
    gram = np.zeros((joint.raw_columns + joint.fixed + 1, joint.raw_columns))
    gradient = np.zeros(joint.size)
    joint.fixed_gradient[:] = 0.0
    if by_panels:
        add_panels(joint, quadratic, predictor.row_scores[0], band, gradient)
    else:
        _add_rows(predictor, quadratic, gram, band)
    _fold(joint, gram, band, gradient)
    gradient[: joint.fixed] += joint.fixed_gradient
    return np.concatenate((band.data, gradient))


@numba.njit
def both_ways(predictor):
    shape = assemble(predictor, predictor.quadratic)[0]
    return sums(predictor, shape, True), sums(predictor, shape, False)


@pytest.mark.parametrize(
    ("formula", "family", "swaps"),
    [
        ("y ~ s(x) + s(u) + v + (1 | g)", "normal", 0),
        ("y ~ s(x) + s(u) + v + (1 | g)", "poisson", 0),
        (SERIES, "normal", 0),
        (SERIES, "normal", 20),
    ],
)
def test_panels_sum_what_rows_sum(formula, family, swaps):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((203, 3)), columns=list("xuv"))
    rows["g"], times = rng.choice(list("abcde"), len(rows)), np.arange(len(rows))
    places = rng.choice(len(rows), swaps, replace=False)
    times[places] = np.roll(places, 1)
    rows["y"] = rng.poisson(np.exp(1 + np.sin(9 * rows["x"]) + rows["u"])) + 200 * (times == 63)
    spec = regression.make_spec(formula, rows.assign(t=times), family, {})[0]
    sampler = make_sampler(spec, rng)
    sampler.search()
    found, expected = both_ways(sampler.predictors[0])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("size", [1, 15, 16, 17, 70])
def test_the_factor_of_a_skyline_is_numpys(size):
    rng = np.random.default_rng(size)
    first = np.maximum(np.arange(size) - rng.choice([0, 1, 5, 20, 100], size), 0)
    inside = np.tril(np.arange(size) >= first[:, None])
    lower = inside * rng.normal(size=(size, size)) + size * np.eye(size)
    offset = np.cumsum(inside.sum(axis=1)) - np.arange(size) - 1
    band = Band(lower[inside], first, offset)
    expected = np.linalg.cholesky(lower + np.tril(lower, -1).T)
    np.fill_diagonal(expected, 1.0 / expected.diagonal())
    assert wide.factor(band, size)
    np.testing.assert_allclose(band.data, expected[inside], atol=1e-12)
    lower[-1, -1] = -1.0
    assert not wide.factor(Band(lower[inside], first, offset), size)
