"""Reading y, with any trials, exposure, weights or errors, and checking it against a family."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.base import Data, Family
from pymc_auxspline.numerics.descriptive import VAST, vast_row
from pymc_auxspline.numerics.jit import Array, Floats, Ints, Numbers
from pymc_auxspline.spec.record import POSITION

# Keyword arguments as a caller gave them, before each is checked.
Arguments: TypeAlias = dict[str, inputs.Unchecked]
# The families that people ask for by name.
BY_NAME = {name: family for name, family in FAMILIES.items() if family.variant_of is None}
EXTRAS = tuple(dict.fromkeys(extra for family in BY_NAME.values() for extra in family.extras))
# Those that are a positive number for each row.
COLUMNS = ("errors", "weights", "exposure")
# The sum of the squares of a larger y could overflow.
LARGEST_Y = 1e140


def find_family(name: str) -> Family:
    """Return a family by its name."""
    inputs.one_of(name, "family", BY_NAME)
    return BY_NAME[name]


def read_columns(x: ArrayLike, y: ArrayLike) -> tuple[Floats, inputs.Axis, Floats]:
    """Read x and y."""
    x, axis = inputs.column(x, "x")
    y, y_axis = inputs.column(y, "y")
    if y_axis.zone is not None:
        raise ValueError("y holds dates. Give numbers, or exchange x and y.")
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows and y has {len(y)}. Give one x for each y.")
    if np.isnan(y).all():
        raise ValueError(f"y is missing in all {len(y)} rows. Give it some values.")
    inputs.refuse_rows(
        np.isnan(x) & ~np.isnan(y), "x is missing beside a y", "Fill it in, or drop those rows."
    )
    return x, axis, y


def read_data(y: Floats, family: Family, given: Arguments) -> tuple[Data, Numbers, str]:
    """Check y and a family's own arguments. Return the rows with a y, `loc` and the link."""
    link = given.get("link", family.links[0])
    seen = ~np.isnan(y)
    inputs.one_of(link, "link", family.links)
    for key in (*EXTRAS, *["curves"] * (family.curves is None)):
        if key in given and key not in family.extras:
            takers = [name for name, other in BY_NAME.items() if key in other.extras]
            remedy = f"choose family={' or '.join(map(repr, takers))}" if takers else "use `Spline`"
            raise ValueError(
                f"{key} does not apply to family={family.name!r}. Leave it out, or {remedy}."
            )
    if "errors" in given and "weights" in given:
        raise ValueError("errors and weights both give each row's noise. Leave one of them out.")
    remedy = "Correct those rows, or give y in larger units."
    inputs.refuse_rows(np.abs(y) > LARGEST_Y, f"y is beyond {LARGEST_Y:g}", remedy)
    columns = {
        key: inputs.per_row(given[key], key, len(y), seen, zero=(key == "exposure") & (y == 0))
        for key in COLUMNS
        if key in given
    }
    data, loc = family.check(y, {**given, **columns}, link)
    data |= {key: values[seen] for key, values in columns.items()}
    data["y"] = y[seen].astype(np.int64 if family.discrete else float)
    return data, loc, link


def by_row(data: Data) -> Data:
    """Return the columns among some data, without y."""
    return {key: values for key, values in data.items() if key != "y" and np.ndim(values)}


def positions(kept: Array) -> Data:
    """Return the column that says where the kept rows were, unless all are kept."""
    return {} if kept.all() else {POSITION: np.flatnonzero(kept)}


def note_on_vast_y(y: Array, places: Ints, family: Family, name: str) -> str:
    """Name a y that would decide the fit alone. `places` are those of its rows in the data."""
    row = None if family.heavy_tailed else vast_row(np.asarray(y, float))
    if row is None:
        return ""
    remedy = ', or else pass family="student"' * ("varying" in family.noises)
    return (
        f"Row {places[row]}, counting from 0, where {name} is {y[row]:.10g}, is over {VAST:g} "
        f"times as far out as any other, and will decide the fit. Correct it or drop it{remedy}."
    )
