"""The table of moments against plain sums."""

import numpy as np
import pytest

from pymc_auxspline.numerics import moments
from pymc_auxspline.numerics.basis import Space
from pymc_auxspline.numerics.jit import kernel


@kernel
def between(space, tree, lower, upper, out):
    moments.refresh_channels(space, tree, 6)
    for i in range(len(lower)):
        start, stop = moments.sites_below(tree, lower[i]), moments.sites_below(tree, upper[i])
        moments.measure(space, tree, 1, start, stop, 0.5 * (lower[i] + upper[i]), out[i])


@pytest.mark.parametrize("degree", [0, 3, 10])
@pytest.mark.parametrize("sites", [2, 9, 16, 17, 300, 5000])
def test_any_run_of_skewed_sites(degree, sites):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(size=sites)) ** 6
    space = Space(degree, False, False, False, 0.0, 1.0)
    tree = moments.allocate_tree(degree, x, np.ones(sites), 0.0, 4, 6)
    tree.values[:, 5] = weights = rng.uniform(1, 2, sites)
    ends = np.r_[0.0, 1.0, x, rng.uniform(size=sites) ** 6]
    lower, upper = np.sort(rng.choice(ends, (2, 200)), axis=0)
    between(space, tree, lower, upper, out := np.empty((200, moments.moments_size(degree))))
    for a, b, found in zip(lower, upper, out, strict=True):
        inside = (x >= a) & (x < b)
        powers = np.vander(x[inside] - 0.5 * (a + b), 2 * degree + 1, True)
        # Rounding is small beside the largest that a moment of so short a piece could be.
        largest = weights[inside].sum() * (0.5 * (b - a)) ** np.arange(2 * degree + 1)
        assert (np.abs(found[1::4] - weights[inside] @ powers) <= 1e-12 * largest).all()
