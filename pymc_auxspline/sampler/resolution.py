"""A term's resolution: the rows that each of its basis functions should rest on.

No rule on x alone can both keep a peak that is three rows wide and refuse a spike at one odd row.
So the resolution comes from y, once, before sampling, as the scale of the prior on the sd does.

A row that lies e sds out can buy a feature with e**2 / 2 in log-likelihood, times its leverage.
The rows of a true peak have neighbours on their side, and a lone row has none. If the loneliest row
is no further out than normal noise goes, there is no resolution, and knots may pile up anywhere.
Otherwise it is just so coarse that a feature costs that row more than it gains. `numerics.placing`
has the cost, and `docs/priors.md` what it buys.
"""

import numpy as np
from scipy import ndimage

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.sampler.chain import Sampler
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
# A row's likelihood is climbed in steps that start at this share of `scale`, and double so often.
FIRST_STEP, DOUBLINGS = 1e-3, 32


def deviance_residuals(likelihood: Likelihood, scale: float) -> Floats:
    """Return the signed root of twice what each row would gain from a predictor of its own.

    The gain is the integral of the row's score up to its zero, by the trapezium rule. So it needs
    nothing of a likelihood but its gradient.
    """
    eta = likelihood.predictors[0].copy()

    def scores(shift: Floats) -> Floats:
        likelihood.predictors[0] = eta + shift
        likelihood.summarised = False
        write_scores(likelihood, np.array([0]))
        return np.nan_to_num(likelihood.scores[0], nan=0.0, posinf=0.0, neginf=0.0)

    slope = scores(0.0 * eta)
    way, slope = np.sign(slope), np.abs(slope)
    gain, gone = np.zeros(len(eta)), 0.0
    for step in FIRST_STEP * scale * 2.0 ** np.arange(DOUBLINGS):
        gone += step
        onward = way * scores(way * gone) * (slope > 0.0)
        share_uphill = slope / (slope - np.minimum(onward, 0.0) + TINY)
        onward = np.maximum(onward, 0.0)
        gain += 0.5 * (slope + onward) * share_uphill * step
        slope = onward
        if not slope.any():
            break
    return np.asarray(way * np.sqrt(2.0 * gain))


def loneliest(residuals: Floats, least_sd: float) -> float:
    """Return how many sds the loneliest of some residuals, in the order of x, stands out."""
    away = residuals - ndimage.median_filter(residuals, WINDOW, mode="mirror")
    padded, side = np.pad(away, 1), np.sign(away)
    support = np.maximum(np.maximum(side * padded[2:], side * padded[:-2]), 0.0)
    sd = max(np.sqrt(np.mean(away**2)), least_sd)
    return float(np.max(np.abs(away) - CUSP_RATIO * support) / sd)


def _resolution(term: SplineState, residuals: Floats, least_sd: float) -> float:
    # Tied rows go in no order, since a file may be sorted by y.
    order = np.lexsort((np.random.default_rng(0).random(len(residuals)), term.reads[0]))
    excess = max(loneliest(residuals[order], least_sd), 0.0) ** 2 - NORMAL_EXTREME**2
    return float(np.floor(ROWS_PER_SQUARE * excess)) if excess > 0.0 else 0.0


def find_resolutions(pilot: Sampler) -> dict[str, float]:
    """Return the resolution of each term that has one. It uses up a chain that is at its start.

    Only the terms of the first parameter, under the default prior, have one. A model that allows
    for outliers needs none.
    """
    likelihood = pilot.likelihood
    terms = {
        name: term
        for name, term in pilot.named_terms.items()
        if term.term.settings.has_default_prior and term.parameters[0] == 0 and not term.is_margin
    }
    robust = likelihood.allows_outliers or any(one.is_outliers for one in pilot.components.values())
    too_few = len(likelihood.y) <= NORMAL_EXTREME**2
    if robust or too_few or not terms or not np.isfinite(pilot.log_likelihood()):
        return {}
    pilot.fit_without_knots()
    with np.errstate(all="ignore"):
        residuals = deviance_residuals(likelihood, max(term.scale[0] for term in terms.values()))
    # A normal sd holds the misfit of the lines, so it is found afresh. Rare events have residuals
    # that are nearly all small, and one of three is no outlier there.
    least_sd = TINY if likelihood.is_normal else 1.0
    return {name: _resolution(term, residuals, least_sd) for name, term in terms.items()}
