"""The way back from the sampler: finishing a trace before a one-call function returns it.

The sampler works on the scale of the record, such as the logs of y. The caller gets the units of y.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_auxspline import compat
from pymc_auxspline.compat import Inference
from pymc_auxspline.components.base import Role
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.numerics.jit import Numbers
from pymc_auxspline.numerics.links import IDENTITY
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.spec.record import JACOBIAN, UNTRANSFORMED, Spec
from pymc_auxspline.spec.responses import Record
from pymc_auxspline.traces.draws import SAMPLE, group
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.shared import Parts
from pymc_auxspline.traces.term import Posterior


def _each_response(record: Record, idata: Inference) -> Iterator[tuple[str, Spec, Inference]]:
    """Yield the prefix, the record and the trace of each response."""
    parts = Parts(idata)
    for prefix, spec in record.responses.items():
        yield prefix, spec, parts.without_prefix(prefix) if prefix else idata


def _pointwise(spec: Spec, idata: Inference) -> Variables:
    fitted = Fitted(spec, Posterior(idata))
    found = spec.blank()
    eta = fitted.natural(fitted.parameters(spec.rows))
    values = spec.family.pointwise(fitted.y, eta, fitted.known(spec.rows, True))
    found.add(spec.name, values.reshape(*fitted.posterior.shape, -1), spec.dim)
    return found


def _log_jacobian(spec: Spec) -> Numbers:
    """Return what takes the log-likelihood of a transform of y to the units of y, if anything."""
    logs = spec.rows.values.get(JACOBIAN, 0.0)
    logs = logs if np.isfinite(logs).all() else 0.0
    return spec.densities() * (spec.transform.log_jacobian(spec.y) + logs)


def jacobian_note(record: Record) -> str:
    """Say so if the log-likelihood cannot be put in the units of y."""
    for spec in record.responses.values():
        if not np.isfinite(spec.rows.values.get(JACOBIAN, 0.0)).all():
            return (
                f"{spec.name} has no Jacobian in some rows, so its log_likelihood is on its own "
                "scale. Compare it only with fits of the same response."
            )
    return ""


def is_zarr(store: object) -> bool:
    """Tell whether the `trace=` of `pm.sample` is a `ZarrTrace`."""
    return hasattr(store, "to_inferencedata")


def add_log_likelihood(record: Record, idata: Inference, store: Unchecked) -> None:
    """Add the pointwise log-likelihood, in the units of y, to a trace and to any `ZarrTrace`."""
    everything = Variables()
    for prefix, spec, own in _each_response(record, idata):
        found = _pointwise(spec, own)
        found.values[spec.name] += _log_jacobian(spec)
        everything.update(found.renamed(prefix.__add__))
    compat.add_group(idata, "log_likelihood", dataset := everything.to_dataset(True, {}))
    if is_zarr(store):
        dataset.to_zarr(store.root.store, group="log_likelihood", mode="a", consolidated=False)


def _restore_one(spec: Spec, idata: Inference) -> Iterator[tuple[str, str]]:
    """Restore the units of one response, and yield the group and the name of all that it changes.

    y and each recorded curve go to the scale on which they are reported. Any log-likelihood that
    `pm.sample` was asked for gets its Jacobian.
    """
    if spec.transform is not IDENTITY:
        group(idata, "observed_data")[spec.name].values[...] = spec.rows.values[UNTRANSFORMED]
        yield "observed_data", spec.name
    if spec.name in (pointwise := group(idata, "log_likelihood")):
        pointwise[spec.name].values[...] += _log_jacobian(spec)
    for name, term in itertools.product(("posterior", "warmup_posterior"), spec.terms()):
        draws = group(idata, name)
        is_otherwise = term.outside_level.names or term.transform is not IDENTITY
        if is_otherwise and all(key in draws for key in (term.name, *term.outside_level.names)):
            scalars = {key: draws[key].values[..., None] for key in term.outside_level.names}
            curve = draws[term.name].values
            curve += term.outside_level.evaluate(scalars.__getitem__)
            for chain in curve:
                chain[...] = term.transform.invert(chain)
            yield name, term.name


def _repeat_c_of_sd(prefix: str, spec: Spec, idata: Inference) -> Iterator[tuple[str, str]]:
    """Put the c of a varying sd in the posterior even if it is fixed.

    `detect` fixes it, since a learned c lets the sd explain changes away. Programs that were
    written for traces of format 2 look for it among the draws.
    """
    sizes = group(idata, "posterior").sizes
    for term in spec.terms():
        if term.role is Role.SPREAD and term.stored.c is not None:
            draws = np.full((sizes["chain"], sizes["draw"]), term.stored.c.item())
            idata["posterior"][f"{prefix}{term.name}_c"] = xr.DataArray(draws, dims=SAMPLE)
            yield "posterior", f"{term.name}_c"


def restore_units(record: Record, idata: Inference) -> list[tuple[str, str]]:
    """Put what was recorded on the scales that are reported. Return what has changed."""
    changed = []
    for prefix, spec, own in _each_response(record, idata):
        found = (*_restore_one(spec, own), *_repeat_c_of_sd(prefix, spec, idata))
        changed += [(key, prefix + name) for key, name in found]
    return changed


def restore_store(record: Record, store: Unchecked) -> None:
    """Do the same in a `ZarrTrace`, tuning draws included."""
    idata = store.to_inferencedata(save_warmup=True).load()
    for key, name in restore_units(record, idata):
        found = group(idata, key)[name]
        if name in store.root[key]:
            store.root[key][name][...] = found.values
        else:
            added = found.drop_vars(list(found.coords)).to_dataset()
            added.attrs = dict(store.root[key].attrs)
            added.to_zarr(store.root.store, group=key, mode="a", consolidated=False)
