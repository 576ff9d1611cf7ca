import pytest

from pymc_auxspline.numerics import placing


@pytest.fixture(autouse=True)
def several_bins(monkeypatch):
    """The harness has 30 rows, which would make one bin, and leave the bins untested."""
    monkeypatch.setattr(placing, "SITES_IN_A_BIN", 10)
