"""`transform=`: fitting the logs of y, and choosing by trial fits whether to."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_auxspline.components.drift import Drift
from pymc_auxspline.data import inputs
from pymc_auxspline.families.base import Family
from pymc_auxspline.fitting.bounds import read_bounds, transform_for
from pymc_auxspline.fitting.building import build
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.numerics.densities import C_NONE
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY, LOG, Link
from pymc_auxspline.sampler.responses import Run
from pymc_auxspline.spec.engine import make_run
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.spec.responses import Record

# Arguments that are in the units of y, or that already put it on another scale.
IN_UNITS = ("errors", "link", "loc", "scale")
# If y varies by less than this factor, its logs are so nearly a line in it that nothing differs.
LEAST_RANGE = 1.2
# If no more than this share of y is zero, the logs are tried with a floor at zero. Those rows are
# then outliers, where they would otherwise turn steady growth into changes.
RARE = 0.01
# The draws of each trial chain, of which the first third is left out.
TRIAL_DRAWS = 60
# Logs are taken if their evidence is greater by this much, in logs.
MARGIN = 1.0
# If they leave more than this share of the changes, give or take a part of one, it must be greater
# by this much for each row: as if the noise were 7% narrower. People judge a change in the
# units of y, and on a near tie the logs only add small ones where y is low.
FEWER_CHANGES, SLACK, CLEAR_GAIN = 0.6, 0.25, 0.07
# Nor may they then put two changes where y is below this share of its largest value, and so looks
# level. That takes the cover of Canada's CO2, among the Turing series, from 0.50 to 0.73.
UNSEEN, MOST_UNSEEN = 0.05, 1.5


def _may_take_logs(y: Floats) -> bool:
    """Tell whether y is positive and varies enough, but for a rare zero."""
    positive = y[y > 0.0]
    is_rare = y.min() >= 0.0 and len(y) - len(positive) <= np.round(RARE * len(y))
    return bool(is_rare and len(positive) and LEAST_RANGE * positive.min() < positive.max())


def read_transform(y: Floats, family: Family, given: Arguments) -> Link | None:
    """Check any transform and bounds. Return None for "auto", if there is a choice to make."""
    if (transform := given.get("transform")) is not None:
        inputs.one_of(transform, "transform", ("log", "auto"))
    if (bounds := read_bounds(given)) and bounds != (None, None):
        return transform_for(bounds, y, family, given)
    if transform is None:
        return IDENTITY
    if transform == "auto":
        free = family.has_sd and given.keys().isdisjoint(IN_UNITS)
        return None if free and _may_take_logs(y[~np.isnan(y)]) else IDENTITY
    clashes = [key for key in ("errors", "link") if key in given]
    if clashes or not family.has_sd:
        clash = clashes[0] if clashes else f"family={family.name!r}"
        raise ValueError(f"transform='log' does not go with {clash}. Leave one of them out.")
    remedy = "Pass transform=None, or for counts family='poisson'."
    inputs.refuse_rows(y <= 0.0, "transform='log' needs a positive y, and y is not", remedy)
    return LOG


def _for_a_trial(request: Request) -> Request:
    """Return a request with no latent series, and no steps about its sd.

    The likelihood given a latent series says little about which scale fits better. Ties would need
    one, so only the first row of each time is kept.
    """
    spread = request.sides.get(1)
    if spread is not None and spread.trend is not None and spread.trend.kind is not None:
        request = replace(request, sides={p: one for p, one in request.sides.items() if p != 1})
    if (correlation := request.mean.correlation) is None:
        return request
    mean = replace(request.mean, correlation=correlation._replace(white=False))
    clock = [request.column(key) for key in (correlation.x, correlation.by) if key is not None]
    firsts = np.sort(np.unique(clock, axis=1, return_index=True)[1])
    return replace(request, sides=request.sides | {0: mean}).at(firsts)


def _trial_chain(spec: Spec) -> Run:
    """Return a chain in which the seasons hold still, since a drift would hide their growth."""
    still = spec.replacing({one: None for one in spec.components if isinstance(one, Drift)})
    run = make_run(Record.of(still), np.random.default_rng(0))
    run.compile()
    return run


class _Trial(NamedTuple):
    """The outcome of a short chain, as means over its draws."""

    evidence: float  # Schwarz's approximation to its log.
    changes: float
    unseen: float  # Those of the changes at which y is too low for one to show.


def _try(run: Run, y: Floats) -> _Trial:
    run.search()
    (sampler,) = run.samplers.values()
    found, cost = [], 0.5 * np.log(len(sampler.likelihood.y))
    for _ in range(TRIAL_DRAWS):
        run.tune_once()
        present = (one for one in sampler.terms if one.chain.current.c.max() > C_NONE)
        parameters = sum(one.size + one.chain.current.k * (len(one.moves) > 1) for one in present)
        fit = sampler.log_likelihood() + sampler.likelihood.log_latent_prior()
        heights = [
            y[np.abs(one.x - knot).argmin()]
            for one in sampler.terms
            for knot in one.chain.current.knots[
                : one.chain.current.k * bool(one.term.settings.flat)
            ]
        ]
        found.append([fit - cost * parameters, len(heights), np.sum(heights < UNSEEN * y.max())])
    return _Trial(*np.mean(found[TRIAL_DRAWS // 3 :], axis=0))


def with_transform(request: Request) -> Request:
    """Settle a transform that was left open: logs, if they explain y better with their Jacobian.

    Without logs, 19 in 20 series of steady growth get a false change.
    """
    if request.transform is not None:
        return request
    trial, y = _for_a_trial(request), request.response.y
    floor = request.bounds if y.min() > 0.0 else (0.0, None)
    log = transform_for((0.0, None), y, request.family, {"bounds": floor})
    plain, logs = (build(replace(trial, transform=one))[0] for one in (IDENTITY, log))
    with ThreadPoolExecutor(2) as threads:
        of_plain, of_logs = threads.map(_try, map(_trial_chain, (plain, logs)), [plain.y] * 2)
    gain = (
        of_logs.evidence + np.sum(logs.densities() * log.log_jacobian(logs.y)) - of_plain.evidence
    )
    are_fewer = of_logs.changes <= FEWER_CHANGES * of_plain.changes + SLACK
    is_clear = gain > CLEAR_GAIN * len(logs.y) and of_logs.unseen < MOST_UNSEEN
    if gain > MARGIN and (are_fewer or is_clear):
        return replace(request, transform=log, bounds=floor)
    return replace(request, transform=IDENTITY)
