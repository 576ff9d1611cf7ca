import numpy as np
import pytest
import xarray as xr

import pymc_auxspline as pas
from pymc_auxspline import compat
from pymc_auxspline.fitting import netcdf
from tests.helpers import wiggle

X, Y, _ = wiggle(30)
DATES = np.datetime64("2020-01-01") + np.arange(30)


@pytest.mark.parametrize(
    ("x", "y", "arguments"),
    [
        (DATES, Y, {"log_likelihood": True, "discard_tuned_samples": False}),
        (X, np.exp(Y), {"family": "genpareto", "curves": ["échelle", "forme"], "c": 30}),
        (X, np.exp(Y), {"family": "genpareto", "curves": 2, "record": False}),
    ],
)
def test_the_file_opens_as_xarrays_own_does(x, y, arguments, tmp_path):
    idata = pas.fit(x, y, draws=20, tune=20, chains=1, progressbar=False, **arguments)
    idata.sample_stats["flag"] = idata.sample_stats["f_count"] > 3
    idata.to_netcdf(str(tmp_path / "theirs.nc"), engine="h5netcdf")
    (tmp_path / "ours.nc").write_bytes(netcdf.to_bytes(idata))
    ours, theirs = (
        compat.groups(compat.load_trace(str(tmp_path / name))) for name in ("ours.nc", "theirs.nc")
    )
    assert ours.keys() == theirs.keys()
    assert ("warmup_posterior" in ours) == ("discard_tuned_samples" in arguments)
    for name, dataset in theirs.items():
        xr.testing.assert_identical(ours[name], dataset)
        for key, variable in dataset.variables.items():
            assert ours[name][key].dtype == variable.dtype
