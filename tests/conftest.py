import logging

import matplotlib
import pymc  # noqa: F401  (It sets its logger's level on import.)
import pytest
from hypothesis import settings

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.WARNING)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
