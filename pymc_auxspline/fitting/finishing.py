"""The way back from the sampler: finishing a trace before a one-call function returns it.

The sampler works on the scale of the record, such as the logs of y. The caller gets the units of y.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.numerics.jit import Numbers
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.spec.record import JACOBIAN, Spec
from pymc_auxspline.spec.shared import SharedSpec
from pymc_auxspline.traces.draws import group
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.shared import Parts
from pymc_auxspline.traces.term import LOG_SIGMA, Posterior


def _each_series(
    spec: Spec | SharedSpec, idata: Inference
) -> Iterator[tuple[str, Spec, Inference]]:
    """Yield the prefix, the record and the trace of each series, of which there may be just one."""
    if isinstance(spec, Spec):
        yield "", spec, idata
    else:
        parts = Parts(idata)
        yield from ((key, one, parts.without_prefix(key)) for key, one in spec.series.items())


def _pointwise(spec: Spec, idata: Inference) -> Variables:
    fitted = Fitted(spec, Posterior(idata))
    found = spec.blank()
    eta = fitted.natural(fitted.parameters(spec.rows))
    values = spec.family.pointwise(fitted.y, eta, fitted.known(spec.rows, True))
    found.add(spec.name, values.reshape(*fitted.posterior.shape, -1), spec.dim)
    return found


def _log_jacobian(spec: Spec) -> Numbers:
    """Return what takes the log-likelihood of a transform of y to the units of y, if anything."""
    if "logged" in spec.facts:
        return -spec.y
    logs = spec.rows.values.get(JACOBIAN, 0.0)
    return logs if np.isfinite(logs).all() else 0.0


def jacobian_note(whole: Spec | SharedSpec) -> str:
    """Say so if the log-likelihood cannot be put in the units of y."""
    if isinstance(whole, SharedSpec) or np.isfinite(whole.rows.values.get(JACOBIAN, 0.0)).all():
        return ""
    return (
        f"{whole.name} has no Jacobian in some rows, so its log_likelihood is on its own scale. "
        "Compare it only with fits of the same response."
    )


def is_zarr(store: object) -> bool:
    """Tell whether the `trace=` of `pm.sample` is a `ZarrTrace`."""
    return hasattr(store, "to_inferencedata")


def add_log_likelihood(whole: Spec | SharedSpec, idata: Inference, store: Unchecked) -> None:
    """Add the pointwise log-likelihood, in the units of y, to a trace and to any `ZarrTrace`."""
    everything = Variables()
    for prefix, spec, own in _each_series(whole, idata):
        found = _pointwise(spec, own)
        found.values[spec.name] += _log_jacobian(spec)
        everything.update(found.renamed(prefix.__add__))
    compat.add_group(idata, "log_likelihood", dataset := everything.to_dataset(True, {}))
    if is_zarr(store):
        dataset.to_zarr(store.root.store, group="log_likelihood", mode="a", consolidated=False)


def _restore_one(spec: Spec, idata: Inference) -> Iterator[tuple[str, str]]:
    """Restore the units of one series, and yield the group and the name of all that it changes.

    After a fit to logs, y and the trend go back to the units of y. The steps of a log sd get their
    level. Any log-likelihood that `pm.sample` was asked for gets its Jacobian.
    """
    logged = "logged" in spec.facts
    if logged:
        group(idata, "observed_data")[spec.name].values[...] = spec.rows.values["y"]
        yield "observed_data", spec.name
    if spec.name in (pointwise := group(idata, "log_likelihood")):
        pointwise[spec.name].values[...] += _log_jacobian(spec)
    for name in ("posterior", "warmup_posterior"):
        draws = group(idata, name)
        if logged and spec.trend in draws:
            np.exp(draws[spec.trend].values, out=draws[spec.trend].values)
            yield name, str(spec.trend)
        if "least_sigma" in spec.facts and LOG_SIGMA in draws and "sigma" in draws:
            level = np.log(draws["sigma"].values - spec.facts["least_sigma"])
            draws[LOG_SIGMA].values[...] += level[..., None]
            yield name, LOG_SIGMA


def _repeat_c_of_sd(idata: Inference) -> list[str]:
    """Put the c of a varying sd in the posterior even if it is fixed, and return any such names.

    `detect` fixes it, since a learned c lets the sd explain changes away. Programs that were
    written for traces of format 2 look for it among the draws.
    """
    constants, sizes = group(idata, "constant_data"), group(idata, "posterior").sizes
    names = [str(name) for name in constants if str(name).endswith(f"{LOG_SIGMA}_c")]
    for name in names:
        draws = np.full((sizes["chain"], sizes["draw"]), constants[name].values.item())
        idata["posterior"][name] = xr.DataArray(draws, dims=("chain", "draw"))
    return names


def restore_units(whole: Spec | SharedSpec, idata: Inference) -> list[tuple[str, str]]:
    """Put what was recorded on the scales that are reported. Return what has changed."""
    changed = [("posterior", name) for name in _repeat_c_of_sd(idata)]
    for prefix, spec, own in _each_series(whole, idata):
        changed += [(key, prefix + name) for key, name in _restore_one(spec, own)]
    return changed


def restore_store(whole: Spec | SharedSpec, store: Unchecked) -> None:
    """Do the same in a `ZarrTrace`, tuning draws included."""
    idata = store.to_inferencedata(save_warmup=True).load()
    for key, name in restore_units(whole, idata):
        found = group(idata, key)[name]
        if name in store.root[key]:
            store.root[key][name][...] = found.values
        else:
            added = found.drop_vars(list(found.coords)).to_dataset()
            added.attrs = dict(store.root[key].attrs)
            added.to_zarr(store.root.store, group=key, mode="a", consolidated=False)
