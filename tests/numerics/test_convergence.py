import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from pymc_auxspline.numerics.convergence import r_hat_and_ess


@pytest.mark.parametrize("draws", [51, 1000])
def test_r_hat_and_ess_are_those_of_arviz(draws):
    noise = np.random.default_rng(0).normal(size=(4, draws))
    series = [signal.lfilter([1.0], [1.0, -rho], noise) for rho in (-0.5, 0.0, 0.9)]
    apart, wider = noise + np.arange(4)[:, None], noise * np.arange(1, 5)[:, None]
    values = np.stack([*series, series[2].round(), apart, wider], axis=-1)
    data = xr.Dataset({"v": (("chain", "draw", "i"), values)})
    r_hat, ess = r_hat_and_ess(values)
    np.testing.assert_allclose(r_hat, az.rhat(data)["v"], rtol=1e-3)
    np.testing.assert_allclose(ess, az.ess(data)["v"], rtol=0.02)
