"""The terms that one side of a model may ask for, before any of them has a prior.

Each names its columns by their keys in the model's `Rows`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from pymc_auxspline.data.design import Part
from pymc_auxspline.data.inputs import Unchecked


class Smooth(NamedTuple):
    """A spline term, with its arguments."""

    name: str
    x: str
    by: str | None
    options: dict[str, Unchecked]


class Pair(NamedTuple):
    """A term in two x. It is `whole` if it has a curve in each, besides their interaction."""

    name: str
    x: tuple[str, str]
    whole: bool
    options: dict[str, Unchecked]


class Trend(NamedTuple):
    """The one curve that holds the level: of the mean, or of the sd of the noise."""

    x: str
    kind: str | None  # What may change, as in `detect`. With None it is a plain `Spline`.
    options: dict[str, Unchecked]
    by: str | None = None


class Seasons(NamedTuple):
    """Cycles that are sure to be there, in the caller's units; or with None, those to try."""

    x: str
    periods: list[Unchecked] | None


class Correlation(NamedTuple):
    """AR(1) noise, with a series for each level of any `by`, and perhaps white noise beside it."""

    x: str
    by: str | None = None
    white: bool = False


@dataclass(frozen=True)
class Terms:
    """All that one side comes to."""

    smooths: list[Smooth] = field(default_factory=list)
    surfaces: list[Pair] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    trend: Trend | None = None
    seasons: list[Seasons] = field(default_factory=list)
    correlation: Correlation | None = None
    outliers: bool = False

    @property
    def time(self) -> str | None:
        """The key of the time, if some term has one."""
        timed = (self.trend, self.correlation, *self.seasons)
        return next((one.x for one in timed if one is not None), None)
