"""`bounds=`: a floor, a ceiling or both, as a transform of y."""

import numpy as np

from pymc_auxspline.data import inputs
from pymc_auxspline.families.base import Family
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY, LOG, Link, bounded

Bounds = tuple[float | None, float | None]


def read_bounds(given: Arguments) -> Bounds | None:
    """Check any bounds. An infinite one is none."""
    if (bounds := given.get("bounds")) is None:
        return None
    remedy = "Give (lower, upper), with None for one that there is not."
    if isinstance(bounds, str) or not np.iterable(bounds) or len(pair := list(bounds)) != 2:
        raise ValueError(f"bounds={bounds!r} is not a pair. {remedy}")
    lower, upper = (
        None if one is None or one == endless else inputs.number(one, "bounds")
        for one, endless in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if lower is not None and upper is not None and not lower < upper:
        raise ValueError(f"bounds={bounds!r} is not rising. {remedy}")
    return lower, upper


def _margin(distances: Floats) -> float:
    """Return how far inside a bound to move the y that are on it.

    That is half as far as the nearest others usually are, of which as many are taken.
    """
    on_it, others = np.count_nonzero(distances == 0.0), np.sort(distances[distances > 0.0])
    if not on_it:
        return 0.0
    return 0.5 * float(np.median(others[:on_it])) if len(others) else 1.0


def transform_for(bounds: Bounds, y: Floats, family: Family, given: Arguments) -> Link:
    """Return the transform that takes the range between some bounds to the whole line."""
    lower, upper = bounds
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    fault = f"y lies outside bounds={given['bounds']!r}"
    inputs.refuse_rows((y < low) | (y > high), fault, "Widen the bounds, or correct those rows.")
    is_kept_by_link = not family.has_sd and family.links[0] != "identity" and low <= 0.0
    if upper is None and (lower is None or is_kept_by_link):
        return IDENTITY
    clashes: list[str] = [key for key in ("errors", "link") if key in given]
    clashes += [f"family={family.name!r}"] * (not family.has_sd)
    clashes += ["transform='log'"] * (given.get("transform") == "log" and bounds != (0.0, None))
    if clashes:
        raise ValueError(
            f"bounds={given['bounds']!r} does not go with {clashes[0]}. Leave one of them out. For "
            "counts with a ceiling, pass family='binomial' and trials=."
        )
    seen, most = y[~np.isnan(y)], 0.25 * (high - low)
    margins = min(_margin(seen - low), most), min(_margin(high - seen), most)
    return LOG if bounds == (0.0, None) and not margins[0] else bounded(low, high, *margins)
