"""A short fit of each kind of model. CI runs these again with `NUMBA_BOUNDSCHECK=1`.

The kernels do not check their indices, so a read past an array's end would otherwise give a wrong
number in silence.
"""

import numba
import numpy as np
import pymc as pm
import pytest

import pymc_auxspline as pas
from pymc_auxspline.numerics.curve import count_below
from tests.fitting.test_direct import FITS, UNCHECKED, X, Y
from tests.helpers import sample

pytestmark = pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="Needs NUMBA_BOUNDSCHECK=1.")


def test_a_read_past_the_end_is_caught_inside_the_package():
    @numba.njit
    def count(values, length):
        return count_below(values, length, 9.0, False)

    assert count(np.arange(4.0), 4) == 4
    with pytest.raises(IndexError):
        count(np.arange(4.0), 40)


@pytest.mark.parametrize("name", FITS)
def test_the_engine_stays_within_its_arrays(name):
    posterior = FITS[name](chains=1, tune=150, draws=100, **UNCHECKED).posterior
    assert any(values.std("draw").max() > 0 for values in posterior.data_vars.values())


def test_the_general_sampler_stays_within_its_arrays():
    with pm.Model():
        pm.Laplace("y", pas.Spline("f", X), 0.3, observed=Y)
        curves = sample(100, tune=150, chains=1).posterior["f"]
    assert np.isfinite(curves).all() and curves.std("draw").min() > 0
