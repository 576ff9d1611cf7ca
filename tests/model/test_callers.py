"""What leans on the names of PyMC's own functions: `model/callers.py`."""

import pymc as pm
import pytest

import pymc_auxspline as pas
from tests.helpers import sample, wiggle

X, Y, _ = wiggle(40)


def build():
    with pm.Model() as model:
        pm.Normal("y", pas.Spline("f", X) + pm.Normal("b") * X, pm.HalfNormal("sigma"), observed=Y)
    return model


def test_smc_is_refused_by_name():
    with build(), pytest.raises(ValueError, match=r"pm\.sample_smc cannot"):
        pm.sample_smc(20, chains=1, cores=1, progressbar=False)


def test_find_map_is_refused_by_name():
    with build(), pytest.raises(ValueError, match=r"pm\.find_MAP cannot"):
        pm.find_MAP(progressbar=False)


def test_a_model_that_is_not_the_current_one_leaves_nuts_nothing():
    assert "tree_depth" not in sample(5, tune=5, model=build()).sample_stats
