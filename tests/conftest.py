import logging
import os

import matplotlib
import pymc  # noqa: F401  (It sets its logger's level on import.)
import pytest
from hypothesis import settings

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.WARNING)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """With AUXSPLINE_HALF at 0 or 1, keep every other slow case. The two halves make the whole."""
    if half := os.environ.get("AUXSPLINE_HALF"):
        cases = [one for one in items if one.get_closest_marker("slow") and "[" in one.name]
        left_out = set(cases[int(half) :: 2])
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [one for one in items if one not in left_out]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
