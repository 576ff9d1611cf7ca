"""Simulated series whose noise is correlated, seasonal, spiky, rounded or uneven.

Each function takes a generator and a length, and returns y and the rows at which a segment starts.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

Simulated = tuple[Any, list[int]]


def _after(n: int, share: float) -> tuple[Any, list[int]]:
    return np.arange(n) >= round(share * n), [round(share * n)]


def correlated(rng: Any, n: int, rho: float = 0.7) -> Simulated:
    noise = rng.normal(size=n)
    noise[0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1.0], [1.0, -rho], noise), []


def correlated_step(rng: Any, n: int) -> Simulated:
    step, starts = _after(n, 0.6)
    return correlated(rng, n)[0] + 6 * step, starts


def louder(rng: Any, n: int) -> Simulated:
    return 5 + rng.normal(size=n) * np.where(_after(n, 0.75)[0], 0.8, 0.2), []


def spikes(rng: Any, n: int) -> Simulated:
    step, starts = _after(n, 0.45)
    y = 3.0 * step + rng.normal(size=n)
    y[(n * np.array([0.15, 0.7, 0.85])).astype(int)] += [11, -10, 12]
    return y, starts


def rounded(rng: Any, n: int) -> Simulated:
    step, starts = _after(n, 0.55)
    y = 40.0 + 4 * step
    y[rng.choice(n, 6, replace=False)] += rng.choice([-1, 1], 6)
    return y, starts


def valley(rng: Any, n: int) -> Simulated:
    starts = _after(n, 0.4)[1]
    return np.abs(np.arange(n) - starts[0]) / 10 + rng.normal(0, 0.4, n), starts


def seasons(rng: Any, n: int) -> Simulated:
    step, starts = _after(n, 0.65)
    return 3 * np.sin(np.arange(n) * np.pi / 12) - 3 * step + rng.normal(0, 0.5, n), starts


def outages(rng: Any, n: int) -> Simulated:
    starts = [round(n * share) for share in (0.2, 0.3, 0.5, 0.6, 0.8, 0.9)]
    return rng.poisson(3.0 * (np.searchsorted(starts, np.arange(n), "right") % 2 == 0)), starts


def everything(rng: Any, n: int) -> Simulated:
    """Simulate a step under a season, correlated noise and two spikes."""
    step, starts = _after(n, 0.35)
    y = correlated(rng, n, 0.5)[0] + 6 * step + 3 * np.sin(np.arange(n) * 2 * np.pi / 7)
    y[[n // 5, 3 * n // 4]] += [12, -12]
    return y, starts


# Each with what the advice of plain `fit(degree=0)` should name.
FAULTS = {
    correlated: 'noise="ar"',
    correlated_step: 'noise="ar"',
    louder: 'noise="varying"',
    spikes: 'noise="outliers"',
    rounded: 'noise="outliers"',
    valley: "degree=1",
    seasons: "season=24",
    outages: 'family="poisson"',
    everything: "season=7",
}


def _dated(rng: Any, frequency: str, n: int, zone: str | None = None) -> Any:
    start = pd.Timestamp("2019-01-01") + pd.Timedelta(days=int(rng.integers(1000)))
    return pd.date_range(start, periods=n, freq=frequency, tz=zone)


def _growth(rng: Any) -> Any:
    logs = rng.uniform(0.005, 0.04) * np.arange(96) + rng.normal(0, rng.uniform(0.02, 0.08), 96)
    return pd.Series(100 * np.exp(logs), _dated(rng, "MS", 96))


def _counts(rng: Any) -> Any:
    logs = np.log(rng.choice([3, 40])) + 0.12 * correlated(rng, 250, 0.8)[0]
    return pd.Series(rng.poisson(np.exp(logs)), _dated(rng, "D", 250))


def _seasonal(rng: Any) -> Any:
    """Simulate hours, business days, days, weeks, months or quarters, each with its seasons."""
    sizes = {"h": 400, "B": 200, "D": 800, "W": 170, "MS": 60, "QS": 32}
    frequency = rng.choice(list(sizes))
    dates = _dated(rng, frequency, sizes[frequency], "Europe/Berlin")
    mean = (
        100
        + rng.normal(0, 3, 24)[dates.hour]
        + rng.normal(0, 3, 7)[dates.day_of_week] * (frequency in ("h", "B", "D"))
    )
    mean += 5 * np.sin(dates.day_of_year / 58.13) * (frequency not in ("h", "B"))
    return pd.Series(rng.normal(mean), dates)


# Series in which nothing changes, with any arguments that `detect` needs for them.
UNCHANGED = {
    **{
        f"AR(1) noise with rho = {rho}": (lambda rng, rho=rho: correlated(rng, 200, rho)[0], {})
        for rho in (0.0, 0.5, 0.8, 0.95)
    },
    "steady growth": (_growth, {}),
    "correlated counts": (_counts, {"family": "poisson"}),
    "seasons of the calendar": (_seasonal, {}),
    "six series together": (
        lambda rng: np.array([correlated(rng, 200, 0.3)[0] for _ in range(6)]).T,
        {},
    ),
    "random walks": (lambda rng: rng.normal(size=200).cumsum(), {}),
}
