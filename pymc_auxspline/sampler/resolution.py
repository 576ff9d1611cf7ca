"""A term's resolution: the rows that each of its basis functions should rest on.

No rule on x alone can both keep a peak that is three rows wide and refuse a spike at one odd row.
So the resolution comes from y, once, before sampling, as the scale of the prior on the sd does.

A row that lies e sds out can buy a feature with e**2 / 2 in log-likelihood, times its leverage.
The rows of a true peak have neighbours on their side, and a lone row has none. If the loneliest row
is no further out than normal noise goes, there is no resolution, and knots may pile up anywhere.
Otherwise it is just so coarse that a feature costs that row more than it gains. `numerics.placing`
has the cost, and `docs/priors.md` states the whole rule.
"""

import numpy as np
from scipy import ndimage

from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.sampler.chain import Sampler
from pymc_auxspline.sampler.general.chain import GeneralSampler
from pymc_auxspline.sampler.general.curvature import SEPARATE_WITHIN
from pymc_auxspline.sampler.general.density import Conditional
from pymc_auxspline.sampler.likelihood import Likelihood, write_scores
from pymc_auxspline.sampler.term.spline import SplineState

# A row is set against the running median of this many, which follows any jump, and is too long to
# rise into a peak of two or three rows.
WINDOW = 9
# The tip of a cusp lies less than this many times as far out as its higher neighbour.
CUSP_RATIO = 2.0
# Under normal noise the loneliest of a few thousand rows is 3 to 4 sds out, and seldom this far.
NORMAL_EXTREME = 4.5
# The resolution is this many rows for each unit of e**2. On Ames, a quarter as many let a spike
# form, with 10% more error, and twice as many cost 2%.
ROWS_PER_SQUARE = 0.2
# On a log link a row has half of its gain long before the curve reaches it, so it needs this many
# times the rows. Without that, one count of 80 among fives lifts the curve to 28.
BEYOND_NORMAL = 2.5
# A rough curve joins the medians of runs of at least this many rows, and of at most so many runs.
ROWS_IN_A_RUN, MOST_RUNS = 30, 20
# A row's likelihood is climbed in steps that start at this share of `scale`, and double so often.
FIRST_STEP, DOUBLINGS = 1e-3, 32


def _scores(likelihood: Likelihood, eta: Floats) -> Floats:
    likelihood.predictors[0] = eta
    likelihood.summarised = False
    write_scores(likelihood, np.array([0]))
    return np.nan_to_num(likelihood.scores[0], nan=0.0, posinf=0.0, neginf=0.0)


def deviance_residuals(likelihood: Likelihood, scale: float) -> Floats:
    """Return the signed root of twice what each row would gain from a predictor of its own.

    The gain is the integral of the row's score up to its zero, by the trapezium rule. So it needs
    nothing of a likelihood but its gradient.
    """
    eta = likelihood.predictors[0].copy()
    slope = _scores(likelihood, eta)
    way, slope = np.sign(slope), np.abs(slope)
    gain, gone = np.zeros(len(eta)), 0.0
    for step in FIRST_STEP * scale * 2.0 ** np.arange(DOUBLINGS):
        gone += step
        onward = way * _scores(likelihood, eta + way * gone) * (slope > 0.0)
        share_uphill = slope / (slope - np.minimum(onward, 0.0) + TINY)
        onward = np.maximum(onward, 0.0)
        gain += 0.5 * (slope + onward) * share_uphill * step
        slope = onward
        if not slope.any():
            break
    return np.asarray(way * np.sqrt(2.0 * gain))


def loneliest(residuals: Floats, least_sd: float) -> float:
    """Return how many sds the furthest lone row stands out, among residuals in the order of x."""
    away = residuals - ndimage.median_filter(residuals, WINDOW, mode="mirror")
    away /= max(np.sqrt(np.mean(away**2)), least_sd)
    padded, side = np.pad(away, 1), np.sign(away)
    support = np.maximum(np.maximum(side * padded[2:], side * padded[:-2]), 0.0)
    alone = np.abs(away) - CUSP_RATIO * support > NORMAL_EXTREME
    return float(np.abs(away[alone]).max(initial=0.0))


def _along_x(sites: Ints) -> Ints:
    """Return the rows in the order of x. Tied rows go in no order, since y may be sorted."""
    return np.lexsort((np.random.default_rng(0).random(len(sites)), sites))


def _without_curves(residuals: Floats, orders: list[Ints]) -> Floats:
    """Take off a rough curve along each x, so that one term's bends are not noise to the others."""
    left, rows = residuals.copy(), np.arange(len(residuals))
    runs = np.array_split(rows, int(np.clip(len(rows) // ROWS_IN_A_RUN, 1, MOST_RUNS)))
    middles = [run.mean() for run in runs]
    for order in orders:
        left[order] -= np.interp(rows, middles, [np.median(left[order[run]]) for run in runs])
    return left


def _can_have_one(term: SplineState) -> bool:
    """Tell whether a term is an unbroken curve in the first parameter, under the default prior.

    A curve that may jump is there to find events, and one odd row may be such an event.
    """
    settings = term.term.settings
    in_the_mean = term.parameters[0] == 0 and not (term.is_margin or term.is_shared)
    return bool(in_the_mean and settings.has_default_prior and 0 not in settings.breaking)


def _resolutions(residuals: Floats, orders: dict[str, Ints], is_normal: bool) -> dict[str, float]:
    # A normal sd holds the misfit of the lines, so it is found afresh. Rare events have residuals
    # that are nearly all small, and one of three is no outlier there.
    least_sd = TINY if is_normal else 1.0
    residuals = _without_curves(residuals, list(orders.values()))
    furthest = {name: loneliest(residuals[order], least_sd) for name, order in orders.items()}
    rows = ROWS_PER_SQUARE * (1.0 if is_normal else BEYOND_NORMAL)
    return {name: float(np.floor(rows * e**2)) for name, e in furthest.items()}


def find_resolutions(pilot: Sampler) -> dict[str, float]:
    """Return the resolution of each term that has one. It uses up a chain that is at its start.

    A model that allows for outliers needs none.
    """
    likelihood = pilot.likelihood
    terms = {name: term for name, term in pilot.named_terms.items() if _can_have_one(term)}
    robust = likelihood.allows_outliers or any(one.is_outliers for one in pilot.components.values())
    too_few = len(likelihood.y) <= NORMAL_EXTREME**2
    if robust or too_few or not terms or not np.isfinite(pilot.log_likelihood()):
        return {}
    pilot.fit_without_knots()
    with np.errstate(all="ignore"):
        residuals = deviance_residuals(likelihood, max(term.scale[0] for term in terms.values()))
    orders = {name: _along_x(term.reads[0]) for name, term in terms.items()}
    return _resolutions(residuals, orders, likelihood.is_normal)


def _takes_rows_singly(likelihood: Likelihood, scale: float) -> bool:
    """Tell whether moving half of the rows leaves the scores of the others as they were."""
    eta = likelihood.predictors[0].copy()
    moved = np.random.default_rng(0).random(len(eta)) < 0.5
    after = _scores(likelihood, eta + FIRST_STEP * scale * moved)
    change = np.abs(after - _scores(likelihood, eta))
    return bool(change[~moved].sum() < SEPARATE_WITHIN * change[moved].sum())


def find_general_resolutions(pilot: GeneralSampler, normal: dict[str, bool]) -> dict[str, float]:
    """Do the same under any density, for the terms of which `normal` says if that is normal.

    A row has a residual of its own only if no other row of the term shares its factor.
    """
    terms = {name: pilot.named_terms[name] for name in normal}
    terms = {name: term for name, term in terms.items() if _can_have_one(term)}
    if not terms or not np.isfinite(pilot.log_likelihood()):
        return {}
    pilot.fit_without_knots()
    found = {}
    for name, term in terms.items():
        own, rows = term.predictor.likelihood, len(term.term.x)
        assert isinstance(own, Conditional)
        own.loadings = own.loadings[:0]
        if len(own.table) or len(own.runs) or not _takes_rows_singly(own, term.scale[0]):
            continue
        residuals = deviance_residuals(own, term.scale[0])
        pilot.add_up()
        is_read = residuals != 0.0
        is_read[rows:] &= is_read.sum() <= rows  # Unless they are levels, only the first curve.
        alike = {key: one for key, one in terms.items() if one.share.shape == term.share.shape}
        orders = {key: _along_x(one.reads[0, is_read]) for key, one in alike.items()}
        if is_read.sum() > NORMAL_EXTREME**2:
            found[name] = _resolutions(residuals[is_read], orders, normal[name])[name]
    return found
