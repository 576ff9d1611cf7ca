"""`noise=` and `season=`: the terms and the data that they add to a fit."""

import numpy as np

from pymc_auxspline.data import inputs
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.families.base import Data, Family
from pymc_auxspline.fitting.sampling import Arguments
from pymc_auxspline.model.options import Options
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics import screens
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term

NOISES = ("ar", "outliers", "varying")
LOG_SIGMA = "log_sigma"
# Rows between two steps of the sd. A shorter loud stretch would be a few outliers.
SHORTEST_STRETCH = 7.5


def read_noise(family: Family, given: Arguments) -> tuple[str, ...]:
    """Return the kinds of noise that were asked for, in one order."""
    noise = given.get("noise", ())
    kinds = list(noise) if isinstance(noise, list | tuple | set) else [noise]
    for kind in kinds:
        inputs.one_of(kind, "noise", NOISES)
        if kind not in family.noises:
            counts = "For overdispersed counts, pass family='negative_binomial'. " * (
                family.name == "poisson"
            )
            raise ValueError(
                f"noise={kind!r} does not apply to family={family.name!r}. {counts}Otherwise "
                "leave it out, or fit a transform of y with family='normal'."
            )
    if "varying" in kinds and "errors" in given:
        raise ValueError(
            "noise='varying' learns the sds that `errors` gives. Leave one of them out."
        )
    return tuple(kind for kind in NOISES if kind in kinds)


def levelled(data: Data, family: Family) -> Floats:
    """Return y on a scale where its noise is about even, for a first look."""
    y = data["y"] / np.maximum(data.get("exposure", 1.0) * data.get("trials", 1.0), 1e-300)
    if family.discrete:
        return np.sqrt(y)
    return np.log(y) if family.links[0] == "log" and not family.curves else y


def season_terms(
    trend: Term, axis: inputs.Axis, data: Data, family: Family, season: Unchecked
) -> dict[str, StoredTerm]:
    """Return a periodic term for each season."""
    x = trend.x
    if season is not None and (trend.span.period or family.curves):
        raise ValueError(
            "season adds a cycle to one trend, and does not go with `period` or 'genpareto'. "
            "Leave it out."
        )
    if isinstance(season, str):
        inputs.one_of(season, "season", ("auto",))
        season = screens.seasons(x, levelled(data, family), axis.usual_periods)
    given = [] if season is None else list(season) if np.ndim(season) else [season]
    step, terms, periods = screens.usual_step(x), {}, list[float]()
    unit = "days, or a timedelta" if axis.zone else "the units of x"
    for value in given:
        period = axis.length(value, "season")
        if not 1.95 * step <= period <= 0.501 * (np.ptp(x) + step) or period in periods:
            raise ValueError(
                f"season={value!r} is not allowed. Give each period once, in {unit}, from two "
                f"steps ({2 * step:.6g}) to half of the series ({(np.ptp(x) + step) / 2:.6g})."
            )
        periods.append(period)
        name = "season" if len(periods) == 1 else f"season_{len(periods)}"
        terms[name] = StoredTerm.make(x, axis, Options(period=period, intercept=False))
    return terms


def add_noise(
    trend: Term, axis: inputs.Axis, data: Data, noise: tuple[str, ...], detected: bool
) -> dict[str, StoredTerm]:
    """Add to the data what some kinds of noise need, and return the term of a varying sd.

    Outliers or changes could take up all that is not exactly flat in rounded or noiseless data,
    and the sd would then fall to zero. So the data's resolution is a floor for it.
    """
    x, y = trend.x, data["y"]
    if not noise:
        return {}
    floor, linked = screens.resolution(y), bool({"ar", "outliers"} & set(noise))
    floor = max(floor, screens.blur(x, y)) if detected else floor
    if "ar" in noise:
        inputs.refuse_ties(x, "x")
        data["ar"] = np.array(True)
    if linked:
        data["time"] = x if "ar" in noise else np.argsort(np.argsort(x, kind="stable")) * 1.0
    if "varying" not in noise:
        data |= {} if "errors" in data else {"floor": floor, "ceiling": max(y.std(), floor)}
        return {}
    data["typical"] = max(screens.noise_level(x, y), floor)
    data |= {"added_floor": floor} if linked else {}
    options = Options(
        degree=3 if trend.settings.smooth else 0,
        loc=np.log(data["typical"] * data.get("weight", 1.0)),
        period=trend.span.period,
        min_gap=None if trend.settings.smooth else SHORTEST_STRETCH * screens.usual_step(x),
    )
    return {LOG_SIGMA: StoredTerm.make(x, axis, options)}
