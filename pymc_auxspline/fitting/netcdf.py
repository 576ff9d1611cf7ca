"""Turning inference data into the bytes of a netCDF-4 file.

`to_netcdf` through h5netcdf spends 5 ms on each variable, which for a trace comes to much of
the time that a short series takes to sample. The format is HDF5 with a dimension scale for each
dimension, and h5py writes that about six times as fast.
"""

import io
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import xarray as xr

from pymc_auxspline import compat
from pymc_auxspline.results.draws import Inference


def _set_attributes(target: h5py.HLObject, attributes: Mapping[Any, Any]) -> None:
    for key, value in attributes.items():
        names = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
        target.attrs[key] = np.array(value, h5py.string_dtype()) if names and value else value


def _write_variable(group: h5py.Group, name: str, variable: xr.Variable) -> h5py.Dataset:
    values, attributes = variable.values, dict(variable.attrs)
    if values.dtype.kind == "b":  # netCDF has no booleans, and this is how xarray marks them.
        values, attributes["dtype"] = values.astype(np.int8), "bool"
    elif values.dtype.kind in "UO":
        values = values.astype(str).astype(h5py.string_dtype())
    # The indicators shrink thirtyfold. Draws of floats hardly shrink at all.
    packed = values.dtype.kind == "i" and values.ndim > 2 and values.size > 0
    stored = group.create_dataset(name, data=values, compression=1 if packed else None)
    _set_attributes(stored, attributes)
    return stored


def _write_group(group: h5py.Group, dataset: xr.Dataset) -> None:
    _set_attributes(group, dataset.attrs)
    scales = {}
    for dim in dataset.dims:
        scales[dim] = _write_variable(group, str(dim), dataset[dim].variable)
        scales[dim].make_scale(str(dim))
    for name, variable in dataset.variables.items():
        if name not in scales:
            stored = _write_variable(group, str(name), variable)
            for axis, dim in zip(stored.dims, variable.dims, strict=True):
                axis.attach_scale(scales[dim])


def to_bytes(idata: Inference) -> bytes:
    """Return a file that opens as the one that `idata.to_netcdf` writes.

    It serves the traces of `fit_many`, which hold numbers, booleans and names, but no dates.
    """
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        _set_attributes(file, idata.attrs)
        for name, dataset in compat.groups(idata).items():
            _write_group(file.create_group(name, track_order=True), dataset)
    return buffer.getvalue()
