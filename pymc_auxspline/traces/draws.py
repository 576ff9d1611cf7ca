"""The draws of a trace, however it was stored, cut or resampled."""

import copy
import re
from typing import Self

import numpy as np
import xarray as xr

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import inputs
from pymc_auxspline.numerics.jit import Array, Floats, Ints
from pymc_auxspline.traces.ordering import in_fitted_order

SAMPLE = ("chain", "draw")
# ZarrTrace puts the number of its step before the name of each statistic.
ZARR_PREFIX = re.compile(r"^sampler_\d+__")
# A variable holds outliers' classes if the constant data have its name with this after it.
OUTLIER_MARK = "_marks_outliers"
SPIKE_MARK = "_marks_spikes"  # The same for their effects in a predictor.
# The attribute of the posterior in which a run that was interrupted says so.
CUT_SHORT = "cut_short"


def group(idata: Inference, name: str) -> xr.Dataset:
    """Return a group of an InferenceData, a DataTree or a ZarrTrace, or an empty Dataset."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else xr.Dataset()
    if hasattr(idata, "to_inferencedata"):
        return group(idata.to_inferencedata(), name)
    return getattr(idata, name, xr.Dataset())


def ordered_group(idata: Inference, name: str) -> xr.Dataset:
    """Return a group with its curves, its levels and its rows in the order that was fitted."""
    return in_fitted_order(group(idata, name), group(idata, "constant_data"))


def draws_of(idata: Inference, name: str) -> xr.Dataset:
    """Return a group of draws with the dimensions chain and draw, however it was cut or stacked."""
    found = ordered_group(idata, name)
    if "sample" in found.dims and "draw" not in found.dims:
        found = found.drop_vars([*SAMPLE, "sample"], errors="ignore").rename(sample="draw")
    for dim in SAMPLE if len(found) else ():
        found = found if dim in found.dims else found.expand_dims(dim)
    plain = {ZARR_PREFIX.sub("", str(key)): key for key in found}
    renamed = {key: short for short, key in plain.items() if short != key}
    return found.rename(renamed) if renamed else found


def describe(draws: Floats, prob: float) -> dict[str, Floats]:
    """Return the mean, sd and equal-tailed interval of each column of draws."""
    tail = (1.0 - inputs.probability(prob, "prob")) / 2.0
    lower, upper = np.quantile(draws, [tail, 1.0 - tail], axis=0)
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}


class Draws:
    """The posterior, or else the prior, with chain and draw on one axis."""

    def __init__(self, idata: Inference) -> None:
        self.idata = idata.to_inferencedata() if hasattr(idata, "to_inferencedata") else idata
        self.constants = ordered_group(self.idata, "constant_data")
        self.posterior = draws_of(self.idata, "posterior") or draws_of(self.idata, "prior")
        self.picked: slice | Ints = slice(None)  # The draws in use.

    @property
    def shape(self) -> tuple[int, int]:
        """Chains and draws."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1] if isinstance(self.picked, slice) else len(self.picked)

    def picking(self, places: Ints) -> Self:
        """Return the draws at some places among its own."""
        few = copy.copy(self)
        few.picked = np.arange(self.shape[0] * self.shape[1])[self.picked][places]
        return few

    def thinned(self, most: int) -> Self:
        """Return at most this many of its draws, evenly spread."""
        return self.picking(np.linspace(0, len(self) - 1, min(most, len(self))).astype(np.int64))

    def variable(self, key: str) -> Array:
        """Return the flat draws of a variable."""
        values = self.posterior[key].transpose(*SAMPLE, ...).values
        return np.ascontiguousarray(values.reshape(-1, *values.shape[2:])[self.picked])

    def with_new_levels(
        self, effects: str, sd: str, levels: Ints, rng: np.random.Generator | None
    ) -> Floats:
        """Return effects by level, with draws from their prior for any levels beyond the known."""
        known = self.variable(effects)
        extra = max(int(levels.max()) + 1 - known.shape[1], 0)
        if not extra:
            return np.asarray(known)
        assert rng is not None
        fresh = rng.standard_normal((len(known), extra, *known.shape[2:]))
        return np.concatenate([known, (fresh.T * self.variable(sd)).T], axis=1)

    def label_draws(self, values: Floats, name: str, **coords: object) -> xr.DataArray:
        """Label values of shape (draws, points)."""
        coords |= {dim: self.posterior[dim].values for dim in SAMPLE}
        return xr.DataArray(values.reshape(*self.shape, -1), coords, (*SAMPLE, "point"), name)
