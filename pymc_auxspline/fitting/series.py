"""The parts that `noise=` adds to a model: correlation, outliers, and an sd that varies."""

import dataclasses

import numpy as np

from pymc_auxspline.components.latent import LatentAR
from pymc_auxspline.data import inputs
from pymc_auxspline.families.base import Data, Family
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.model.intervals import default_slots
from pymc_auxspline.model.options import Options
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics import descriptive
from pymc_auxspline.numerics.expressions import ONE, Expression
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.traces.term import LOG_SIGMA

NOISES = ("ar", "white", "outliers", "varying")
# Rows between two steps of the sd. A shorter loud stretch would be a few outliers.
SHORTEST_STRETCH = 7.5
# The same in `detect`, or a quarter of the series. So many rows give their sd to within 13%.
SHORTEST_IN_DETECT = 30
# The least scale of those steps. With none, a chain whose rho is near one could not find them.
LEAST_SCALE = 1 / 16
# On a log or logit link, the scale of the half-normal prior on the sd of a latent series.
LATENT_WIDTH = 0.3
# That sd starts at this share of its scale, so that the trend explains what it can first.
FIRST_SHARE = 0.3


def read_noise(family: Family, given: Arguments) -> tuple[str, ...]:
    """Return the kinds of noise that were asked for, in one order."""
    noise = given.get("noise", ())
    kinds = list(noise) if isinstance(noise, list | tuple | set) else [noise]
    for kind in kinds:
        inputs.one_of(kind, "noise", NOISES)
        if kind not in family.noises and not (kind == "white" and "ar" in kinds):
            remedy = 'Give it with "ar".' if kind == "white" else "Leave it out."
            raise ValueError(f"noise={kind!r} does not apply to family={family.name!r}. {remedy}")
    if "varying" in kinds and "errors" in given:
        raise ValueError(
            "noise='varying' learns the sds that `errors` gives. Leave one of them out."
        )
    return tuple(kind for kind in NOISES if kind in kinds)


def levelled(data: Data, family: Family) -> Floats:
    """Return y on a scale where its variance is about constant, for the descriptive statistics."""
    y = data["y"] / np.maximum(data.get("exposure", 1.0) * data.get("trials", 1.0), TINY)
    if family.discrete or family.has_zeros:
        return np.sqrt(y)
    return np.log(y) if family.links[0] == "log" and not family.curves else y


def on_link_scale(data: Data, family: Family, link: str) -> Floats:
    """Return y on about the scale of the predictor, taking the link as linear about its mean."""
    level = levelled(data, family)
    rooted = family.discrete or family.has_zeros
    if link == "identity" or not (rooted or link != family.links[0]):
        return level
    # Near its mean, a change in the log is a relative change.
    return (1 + rooted) * level / max(level.mean(), TINY)


def is_latent(noise: tuple[str, ...], family: Family, x: Floats) -> bool:
    """Tell whether the correlation needs a latent series, because `ARNormal` cannot express it."""
    apart = family.name != "normal" or "white" in noise or len(np.unique(x)) < len(x)
    return "ar" in noise and apart


def latent_series(x: Floats, spread: float | None) -> tuple[LatentAR, tuple[Scalar, Scalar]]:
    """Return a latent AR(1) series, with its sd and its correlation.

    A negative correlation could not be told from the family's own noise, and is left out. Real y
    give their `spread`, and may be close to a random walk. Under other families a rho near one is
    less likely, since the data seldom tell so slow a series from a change.
    """
    width = spread or LATENT_WIDTH
    sd = Scalar.named("latent_sd", "HalfNormal", width, start=FIRST_SHARE * width)
    rho = Scalar.named("rho", "Beta", 1.0, 1.0 if spread else 2.0)
    sigma = sd.value * (1.0 - rho.value**2) ** 0.5
    return LatentAR("latent", np.unique(x), sigma, rho.value), (sd, rho)


def _steps_about_sigma(options: Options, trend: Term) -> Options:
    """Return the options of a step function for the log sd, whose mean is zero.

    With no knots it vanishes, and the sd is `sigma`.

    Each of its pieces must be long, the first and the last too. In a short piece, a run of changes
    would pass for large noise, and a few rows that happen to be quiet would trap a chain.
    """
    options, sites = dataclasses.replace(options, intercept=False, c=len(trend.x)), trend.sites
    if options.degree or options.period:
        return options
    rows = int(np.clip(len(sites) // 4, 1, SHORTEST_IN_DETECT))
    most = min(len(sites) // rows, default_slots(len(sites)))
    intervals = np.tile([sites[rows - 1], sites[-rows]], (most + 1, 1))
    min_gap = rows * descriptive.usual_step(sites)
    return dataclasses.replace(options, intervals=intervals, max_knots=most, min_gap=min_gap)


def scale_of_log_sd(data: Data) -> Expression:
    """Return the scale of the prior on the log sd. In `detect` it is small if rho is near one.

    If the noise is nearly a random walk, a stretch with a large sd looks just like a run of
    changes. A free sd would then explain away the changes that `detect` is meant to find.
    """
    if "least_sigma" not in data or "ar" not in data:
        return ONE
    return (1.0 - Expression("rho") ** 2) ** 2 + LEAST_SCALE


def add_noise(
    trend: Term, axis: inputs.Axis, data: Data, noise: tuple[str, ...], detected: bool
) -> dict[str, StoredTerm]:
    """Add to the data what some kinds of noise need, and return the term of a varying sd.

    Outliers or changes could take up all that is not exactly flat in rounded or noiseless data,
    and the sd would then fall to zero. So the data's resolution is a floor for it.
    """
    x, y = trend.x, data["y"]
    if not noise or "spread" not in data:
        return {}
    floor = descriptive.resolution(y)
    linked = bool({"ar", "outliers"} & set(noise))
    floor = max(floor, descriptive.blur(x, y), descriptive.small_moves(x, y)) if detected else floor
    if "ar" in noise:
        data["ar"] = np.array(True)
    if linked:
        data["time"] = x if "ar" in noise else np.argsort(np.argsort(x, kind="stable")) * 1.0
    if "errors" not in data and (detected or "varying" not in noise):
        data |= {"floor": floor, "ceiling": max(y.std(), floor)}
    if "varying" not in noise:
        return {}
    weight, smooth = data.get("weight", 1.0), trend.settings.smooth
    options = Options(
        degree=3 if smooth else 0,
        period=trend.span.period,
        min_gap=None if smooth else SHORTEST_STRETCH * descriptive.usual_step(x),
    )
    data |= {"added_floor": floor} if linked else {}
    if detected:
        data["least_sigma"] = floor * weight * linked
        options = _steps_about_sigma(options, trend)
    else:
        data["typical"] = max(descriptive.noise_level(x, y), floor)
        options = dataclasses.replace(options, loc=np.log(data["typical"] * weight))
    return {LOG_SIGMA: StoredTerm.make(x, axis, options)}
