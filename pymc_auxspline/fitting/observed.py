"""Reading y, with any trials, weights, censoring and the like, and checking it against a family."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pymc_auxspline.components.baseline import BASELINE
from pymc_auxspline.data import inputs
from pymc_auxspline.data.censoring import read_sides
from pymc_auxspline.data.response import Response
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.base import Family, check_counts
from pymc_auxspline.families.rows import CENSORED
from pymc_auxspline.numerics.descriptive import VAST, vast_row
from pymc_auxspline.numerics.jit import Array, Floats, Ints
from pymc_auxspline.numerics.links import LINKS

# Keyword arguments as a caller gave them, before each is checked.
Arguments: TypeAlias = dict[str, inputs.Unchecked]
# The families that people ask for by name.
BY_NAME = {name: family for name, family in FAMILIES.items() if family.variant_of is None}
EXTRAS = tuple(dict.fromkeys(extra for family in BY_NAME.values() for extra in family.extras))
EXTRAS += (CENSORED,)
# The sum of the squares of a larger y could overflow.
LARGEST_Y = 1e140


def find_family(name: str) -> Family:
    """Return a family by its name."""
    inputs.one_of(name, "family", BY_NAME)
    return BY_NAME[name]


def _takes(family: Family, key: str) -> bool:
    if key == CENSORED:
        return family.functions.log_tail is not None
    return key == "weights" or key in family.extras


def refuse_other_extras(family: Family, given: Arguments) -> None:
    """Refuse the arguments that belong to other families."""
    for key in (*EXTRAS, *["curves"] * (family.curves is None)):
        if key in given and not _takes(family, key):
            takers = [name for name, other in BY_NAME.items() if _takes(other, key)]
            remedy = f"choose family={' or '.join(map(repr, takers))}" if takers else "use `Spline`"
            raise ValueError(
                f"{key} does not apply to family={family.name!r}. Leave it out, or {remedy}."
            )
    if "errors" in given and "weights" in given:
        raise ValueError("errors and weights both give each row's noise. Leave one of them out.")


def read_weights(given: Arguments, seen: Array) -> tuple[Floats, str]:
    """Return each row's weight, which is zero unless it is `seen`, and a note on any that are."""
    weights = inputs.per_row(given.get("weights", 1.0), "weights", len(seen), seen, True)
    if not weights[seen].any():
        raise ValueError("weights is zero in every row. Give some rows a weight above zero.")
    count = np.count_nonzero(weights[seen] == 0.0)
    note = f"{count} of {len(seen)} rows have the weight zero, and are left out."
    return np.where(seen, weights, 0.0), note * bool(count)


def repeats_of(family: Family, weights: Floats, given: Arguments) -> Floats | None:
    """Return some weights, if they were given and multiply the rows' log-likelihoods."""
    return weights if "weights" in given and "weights" not in family.extras else None


def _read_trials(values: inputs.Unchecked, seen: Array) -> Array:
    trials = inputs.read(values, "trials")[0]
    if trials.shape not in ((), seen.shape):
        raise ValueError(
            f"trials has shape {trials.shape} and y has {len(seen)} rows. Give one number, or one "
            "for each row."
        )
    trials = np.where(seen, trials, 0.0)
    fault = "trials is missing beside a y"
    inputs.refuse_rows(~np.isfinite(trials), fault, "Fill it in, or drop those rows.")
    check_counts(trials, "trials")
    return trials.astype(np.int64)


def read_response(y: Floats, family: Family, given: Arguments) -> Response:
    """Check y, which is NaN in any rows to leave out, and return the others."""
    link = given.get("link", family.links[0])
    inputs.one_of(link, "link", family.links)
    refuse_other_extras(family, given)
    remedy = "Correct those rows, or give y in larger units."
    inputs.refuse_rows(np.abs(y) > LARGEST_Y, f"y is beyond {LARGEST_Y:g}", remedy)
    seen = ~np.isnan(y)

    def positive(key: str, zero: Array | bool = False) -> Floats | None:
        return inputs.per_row(given[key], key, len(y), seen, zero) if key in given else None

    weights = positive("weights")
    sides = read_sides(given[CENSORED], seen) if CENSORED in given else np.zeros(len(y))
    response = Response(
        y,
        LINKS[link],
        trials=_read_trials(given["trials"], seen) if "trials" in given else None,
        errors=positive("errors"),
        weights=weights if "weights" in family.extras else None,
        repeats=None if "weights" in family.extras else weights,
        censored=sides if sides[seen].any() else None,
        q=inputs.probability(given["q"], "q") if "q" in given else None,
        baseline=given.get(BASELINE, {}),
        exposure=positive("exposure", zero=y == 0),
        threshold=inputs.number(given.get("threshold", 0.0), "threshold"),
        rate=inputs.number(given["rate"], "rate", positive=True) if "rate" in given else None,
    )
    family.check(response)
    return as_family(response.at(seen), family)


def as_family(response: Response, family: Family) -> Response:
    """Give y the type and the link of a family, unless it has one of that family's other links."""
    link = response.link if response.link.name in family.links else LINKS[family.links[0]]
    return replace(response, y=response.y.astype(np.int64 if family.discrete else float), link=link)


def note_on_vast_y(y: Array, places: Ints, family: Family, name: str) -> str:
    """Name a y that would decide the fit alone. `places` are those of its rows in the data."""
    row = None if family.heavy_tailed else vast_row(np.asarray(y, float))
    if row is None:
        return ""
    remedy = ', or else pass family="student"' * family.has_sd
    return (
        f"Row {places[row]}, counting from 0, where {name} is {y[row]:.10g}, is over {VAST:g} "
        f"times as far out as any other, and will decide the fit. Correct it or drop it{remedy}."
    )
