"""The two ways of summing the rows for a joint draw give the same precision and gradient."""

import numba
import numpy as np
import pandas as pd
import pytest

from pymc_auxspline.fitting import regression
from pymc_auxspline.numerics.banded import Band
from pymc_auxspline.sampler.joint import _add_rows, _fold, assemble
from pymc_auxspline.sampler.panels import add_panels
from pymc_auxspline.sampler.predictor import joint_of
from pymc_auxspline.spec.engine import make_sampler


@numba.njit
def sums(predictor, shape, by_panels):
    joint, quadratic = joint_of(predictor), predictor.quadratic
    band = Band(np.zeros(len(shape.data)), shape.first, shape.offset)
    gram = np.zeros((joint.raw_columns + joint.fixed + 1, joint.raw_columns))
    gradient = np.zeros(joint.size)
    if by_panels:
        add_panels(joint, quadratic, predictor.row_scores[0], band, gradient)
    else:
        _add_rows(predictor, quadratic, gram, band)
    _fold(joint, gram, band, gradient)
    return np.concatenate((band.data, gradient))


@numba.njit
def both_ways(predictor):
    shape = assemble(predictor, predictor.quadratic)[0]
    return sums(predictor, shape, True), sums(predictor, shape, False)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_panels_sum_what_rows_sum(family):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((203, 3)), columns=list("xuv"))
    rows["g"] = rng.choice(list("abcde"), len(rows))
    rows["y"] = rng.poisson(np.exp(1 + np.sin(9 * rows["x"]) + rows["u"]))
    spec = regression.make_spec("y ~ s(x) + s(u) + v + (1 | g)", rows, family, {})[0]
    sampler = make_sampler(spec, rng)
    sampler.search()
    found, expected = both_ways(sampler.predictors[0])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max())
