"""The scale of each row's pinball loss, chosen so that the bands of a quantile cover.

Under the loss over a scale s, a row adds f / s to the posterior's precision, where f is the density
of y at the quantile. It adds q (1 - q) / s**2 to the variance of the score. Bands cover if the two
are equal, and so s = q (1 - q) / f. These are also the most efficient weights.

1 / f is taken to be a smooth width, times one number. Two short pilot chains with the formula's own
terms give the centre of y and that width. The number is the slope of the quantile function of the
residuals over their widths. Only the bands' width rests on this, and not what they are about.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from pymc_auxspline.data.asked import Terms
from pymc_auxspline.data.response import Response
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.fitting.building import build
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY
from pymc_auxspline.spec.engine import make_run
from pymc_auxspline.spec.responses import Record

# The draws of each pilot, of which the first third is left out.
PILOT_DRAWS = 90
# This share of the median size of a residual is added to each before its log is taken.
LEAST_SIZE = 0.02
# Arguments of a term that tell of y's level or shape, and not of its width.
_OF_THE_CENTRE = ("monotone", "loc", "scale")


def _pilot_mean(request: Request, y: Floats, terms: Terms) -> Floats:
    """Return the posterior mean of some terms in each row, under Student noise."""
    response = Response(y, IDENTITY, weights=request.response.repeats)
    pilot = replace(request, family=FAMILIES["student"], response=response, sides={0: terms})
    run = make_run(Record.of(build(pilot)[0]), np.random.default_rng(0))
    run.compile()
    run.search()
    (sampler,) = run.samplers.values()
    total = np.zeros(len(y))
    for draw in range(PILOT_DRAWS):
        run.tune_once()
        if draw >= PILOT_DRAWS // 3:
            sampler.log_likelihood()  # It brings the predictors up to date.
            total += sampler.likelihood.predictors[0]
    return total / (PILOT_DRAWS - PILOT_DRAWS // 3)


def _of_the_width(terms: Terms) -> Terms:
    def free(options: Arguments) -> Arguments:
        return {key: one for key, one in options.items() if key not in _OF_THE_CENTRE}

    return replace(
        terms,
        smooths=[one._replace(options=free(one.options)) for one in terms.smooths],
        surfaces=[one._replace(options=free(one.options)) for one in terms.surfaces],
        trend=terms.trend and terms.trend._replace(options=free(terms.trend.options)),
        offsets=[],
        correlation=None,
    )


def _sparsity(values: Floats, weights: Floats, q: float) -> float:
    """Return the slope of the quantile function, over the bandwidth of Hall and Sheather (1988)."""
    z, order = stats.norm.ppf(q), np.argsort(values)
    shape = 1.5 * stats.norm.pdf(z) ** 2 / (2.0 * z**2 + 1.0)
    reach = (stats.norm.ppf(0.975) ** 2 * shape / len(values)) ** (1 / 3)
    shares = (weights[order].cumsum() - 0.5 * weights[order]) / weights.sum()
    while True:
        ends = np.clip([q - reach, q + reach], shares[0], shares[-1])
        if (rise := np.ptp(np.interp(ends, shares, values[order]))) > 0.0:
            return float(rise / np.ptp(ends))
        reach *= 2.0  # Ties have no slope of their own.


def with_scales(request: Request) -> Request:
    """Give the request for a quantile its scales. Return any other as it is."""
    response, q = request.response, request.response.q
    if q is None:
        return request
    residuals = response.y - _pilot_mean(request, response.y, request.mean)
    sizes = np.log(np.abs(residuals) + LEAST_SIZE * np.median(np.abs(residuals)))
    widths = np.exp(_pilot_mean(request, sizes, _of_the_width(request.mean)))
    weights = np.ones(len(widths)) if response.repeats is None else response.repeats
    scales = q * (1.0 - q) * _sparsity(residuals / widths, weights, q) * widths
    return replace(request, response=replace(response, scales=scales))
