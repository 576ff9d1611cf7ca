"""What `fit`, `detect` and `gam` each make of their arguments, and hand to the one builder."""

from dataclasses import dataclass, replace
from typing import Self

from pymc_auxspline.data.asked import Terms
from pymc_auxspline.data.closed import Closed
from pymc_auxspline.data.design import Formula, Rows
from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Family
from pymc_auxspline.numerics.jit import Array, Floats, Ints
from pymc_auxspline.numerics.links import IDENTITY, Link


@dataclass(frozen=True, eq=False)
class Request:
    """A model without its priors, on rows that have been read and checked."""

    family: Family
    response: Response  # Its y is in the caller's units.
    rows: Rows
    kept: Array  # Which of the caller's rows those are.
    sides: dict[int, Terms]  # By the place of their parameter.
    formula: Formula
    draws: int  # that the run will make, in all
    transform: Link | None = IDENTITY  # With None, trial fits are to choose one.
    bounds: tuple[float | None, float | None] | None = None
    closed: Closed | None = None
    name: str = "y"
    dim: str | None = None  # of the rows
    notes: tuple[str, ...] = ()  # What the caller should know about the data.

    @property
    def mean(self) -> Terms:
        """The terms of the first parameter."""
        return self.sides[0]

    def column(self, key: str) -> Floats:
        """Return a variable."""
        return self.rows.values[key]

    def axis(self, key: str) -> Axis:
        """Return what a variable held: numbers, or dates."""
        return self.formula.variables[key].axis

    def at(self, rows: Ints) -> Self:
        """Return the same for some of its rows, which must be in order."""
        kept = self.kept & False
        kept[self.kept.nonzero()[0][rows]] = True
        return replace(self, response=self.response.at(rows), rows=self.rows.at(rows), kept=kept)
