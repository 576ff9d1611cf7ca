"""The way back from the sampler: finishing a trace before a one-call function returns it.

The sampler works on the scale of the record, such as the logs of y. The caller gets the units of y.
"""

import warnings
from collections.abc import Iterator

import numpy as np

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.spec.shared import SharedSpec
from pymc_auxspline.traces.draws import group
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.shared import Parts
from pymc_auxspline.traces.term import LOG_SIGMA, Posterior

# The column that holds the log of the Jacobian, if the response of a formula is a transform.
JACOBIAN = "log_jacobian"


def _each_series(
    spec: Spec | SharedSpec, idata: Inference
) -> Iterator[tuple[str, Spec, Inference]]:
    """Yield the prefix, the record and the trace of each series, of which there may be just one."""
    if isinstance(spec, Spec):
        yield "", spec, idata
    else:
        parts = Parts(idata)
        yield from ((key, one, parts.without_prefix(key)) for key, one in spec.series.items())


def add_log_likelihood(whole: Spec | SharedSpec, idata: Inference) -> None:
    """Add the pointwise log-likelihood, on the scale on which y was fitted."""
    everything = Variables()
    for prefix, spec, own in _each_series(whole, idata):
        fitted = Fitted(spec, Posterior(own))
        found = spec.blank()
        eta = fitted.natural(fitted.parameters(spec.rows))
        known = fitted.known(spec.rows, True)
        values = spec.family.pointwise(fitted.y, eta, known)
        found.add(spec.name, values.reshape(*fitted.posterior.shape, -1), spec.dim)
        everything.update(found.renamed(prefix.__add__))
    compat.add_group(idata, "log_likelihood", everything.to_dataset(True, {}))


def _restore_one(spec: Spec, idata: Inference) -> None:
    """Restore the units of one series.

    After a fit to logs, y, its log-likelihood and the trend go back to the units of y. The steps
    of a log sd get their level. A formula's transform is undone in the log-likelihood alone.
    """
    logged = "logged" in spec.facts
    if logged:
        group(idata, "observed_data")[spec.name].values[...] = spec.rows.values["y"]
    if logged and spec.name in (pointwise := group(idata, "log_likelihood")):
        pointwise[spec.name].values[...] -= spec.y
    if JACOBIAN in spec.rows.values and spec.name in (pointwise := group(idata, "log_likelihood")):
        if np.isfinite(spec.rows.values[JACOBIAN]).all():
            pointwise[spec.name].values[...] += spec.rows.values[JACOBIAN]
        else:
            warnings.warn(
                f"{spec.name} has no Jacobian in some rows, so its log_likelihood is on its own "
                "scale. Compare it only with fits of the same response.",
                UserWarning,
                stacklevel=6,
            )
    for draws in (group(idata, name) for name in ("posterior", "warmup_posterior")):
        if logged and spec.trend in draws:
            np.exp(draws[spec.trend].values, out=draws[spec.trend].values)
        if "least_sigma" in spec.facts and LOG_SIGMA in draws and "sigma" in draws:
            level = np.log(draws["sigma"].values - spec.facts["least_sigma"])
            draws[LOG_SIGMA].values[...] += level[..., None]


def restore_units(whole: Spec | SharedSpec, idata: Inference) -> None:
    """Put what was recorded on the scales that are reported, in every series."""
    for _, spec, own in _each_series(whole, idata):
        _restore_one(spec, own)
