"""Whether a warning means something, on simulated tables of 5,000 rows.

Each departure from the model comes in two sizes. The slight one is often significant, and changes
nothing that anyone would read. The grave one changes the curves or their bands.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import pymc_auxspline as pas
from benchmarks import tools

ROWS, REPLICATES = 5000, 5


class Departure(NamedTuple):
    """How y is made from the true predictor, the table, a size and a generator."""

    family: str
    make: Callable[[Any, pd.DataFrame, float, np.random.Generator], Any]
    slight: float
    grave: float
    named_by: str  # Words that its warning has.


def _noise(eta: Any, rng: np.random.Generator) -> Any:
    return rng.normal(size=len(eta))


def _one_row(eta: Any, rows: pd.DataFrame, size: float, rng: np.random.Generator) -> Any:
    return np.where(np.arange(len(eta)) == 17, eta + size, eta + _noise(eta, rng))


def _overdispersed(eta: Any, rows: pd.DataFrame, size: float, rng: np.random.Generator) -> Any:
    mean = np.exp(1.5 + 0.5 * eta)
    return rng.negative_binomial(mean / (size - 1.0), 1.0 / size)


def _extra_zeros(eta: Any, rows: pd.DataFrame, size: float, rng: np.random.Generator) -> Any:
    return rng.poisson(np.exp(1.0 + 0.3 * eta)) * (rng.random(len(eta)) > size)


def _correlated(eta: Any, rows: pd.DataFrame, size: float, rng: np.random.Generator) -> Any:
    return np.sin(6 * rows.u) + signal.lfilter([1.0], [1.0, -size], _noise(eta, rng))


DEPARTURES = {
    "long tails": Departure(
        "normal", lambda eta, _, nu, rng: eta + rng.standard_t(nu, len(eta)), 8, 3, "outliers"
    ),
    "one odd row": Departure("normal", _one_row, 7, 30, "Row 17,"),
    "uneven sd": Departure(
        "normal",
        lambda eta, rows, size, rng: eta + size**rows.v * _noise(eta, rng),
        1.3,
        2,
        'sigma="~ s(v)"',
    ),
    "interaction": Departure(
        "normal",
        lambda eta, rows, size, rng: (
            eta + 12 * size * (rows.u - 0.5) * (rows.v - 0.5) + _noise(eta, rng)
        ),
        0.1,
        0.4,
        "ti(u, v)",
    ),
    "curved slope": Departure(
        "normal",
        lambda eta, rows, size, rng: eta + 13.4 * size * (rows.w - 0.5) ** 2 + _noise(eta, rng),
        0.1,
        0.4,
        "s(w)",
    ),
    "overdispersion": Departure("poisson", _overdispersed, 1.12, 2, "negative_binomial"),
    "extra zeros": Departure("poisson", _extra_zeros, 0.02, 0.15, "zeros"),
    "correlation": Departure("normal", _correlated, 0.07, 0.4, 'noise="ar"'),
}


def warnings_of(name: str, size: float, seed: int, **sampling: Any) -> tuple[list[str], bool]:
    """Fit one table. Return its warnings, and whether any check failed."""
    departure, rng = DEPARTURES[name], np.random.default_rng(seed)
    rows = pd.DataFrame(rng.uniform(size=(ROWS, 3)), columns=["u", "v", "w"]).sort_values("u")
    eta = (np.sin(6 * rows.u) + rows.v**2 - 0.5 * rows.w).to_numpy()
    rows["y"] = departure.make(eta, rows, size, rng)
    sampling = {"random_seed": seed, "progressbar": False, **sampling}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if name == "correlation":
            idata = pas.fit(rows.u, rows.y, record=False, **sampling)
        else:
            idata = pas.gam("y ~ s(u) + s(v) + w", rows, departure.family, **sampling)
    return [str(one.message) for one in caught], not pas.check(idata)["ok"].all()


def run() -> None:
    rows = []
    for name, departure in DEPARTURES.items():
        slight = [warnings_of(name, departure.slight, seed) for seed in range(REPLICATES)]
        grave = [warnings_of(name, departure.grave, seed)[0] for seed in range(REPLICATES)]
        failed = sum(fails for _, fails in slight)
        warned = sum(bool(texts) for texts, _ in slight)
        named = sum(departure.named_by in " ".join(texts) for texts in grave)
        rows.append([name, departure.slight, failed, warned, departure.grave, named])
    header = ["", "slight", "fail a check", "warn", "grave", "are named"]
    tools.table(f"Of {REPLICATES} fits with each departure", header, rows)
