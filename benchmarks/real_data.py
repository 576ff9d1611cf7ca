"""The real data sets in the folder AUXSPLINE_DATA, each with the family that suits it."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

NAMES = (
    "mcycle",
    "fossil",
    "titanium",
    "stagnant",
    "nile",
    "coal_yearly",
    "maiquetia",
    "rain_sw_england",
)


def read(name: str) -> pd.DataFrame | None:
    path = Path(os.environ.get("AUXSPLINE_DATA", "missing")) / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else None


def problem(name: str) -> tuple[Any, Any, dict[str, Any]] | None:
    """Return x, y and the arguments of `fit`, or None if the file is not there."""
    data = read(name)
    if data is None:
        return None
    x, y = data.iloc[:, 0], data.iloc[:, 1]
    if name == "maiquetia":
        x, y = pd.to_datetime(x[x < "1999"]), y[x < "1999"]
        return (
            x[y > 10].dt.day_of_year,
            y[y > 10],
            {"family": "genpareto", "threshold": 10, "period": 366},
        )
    if name == "rain_sw_england":
        return x[y > 30], y[y > 30], {"family": "genpareto", "threshold": 30}
    return x, y, {"family": "poisson" if name == "coal_yearly" else "normal"}
