"""The results of `detect` on a frame, which are those of each series put together."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Literal, ParamSpec, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import calendar, inputs
from pymc_auxspline.traces.shared import SharedTrace, read_shared, shared_name
from pymc_auxspline.traces.term import surface_names, term_names

P = ParamSpec("P")
Result = TypeVar("Result")


def _on_one_axis(parts: list[xr.DataArray]) -> list[xr.DataArray]:
    """Give series that have gaps the same points, with NaN where one has no row."""
    places = [part["x"].values for part in parts]
    if all(np.array_equal(one, places[0]) for one in places):
        return parts
    if any(len(np.unique(one)) < len(one) for one in places):
        raise ValueError("The series have different rows, and ties in x. Pick one with curve=.")
    union = np.unique(np.concatenate(places))
    return [part.swap_dims(point="x").reindex(x=union).swap_dims(x="point") for part in parts]


def _combine(found: dict[Hashable, inputs.Unchecked]) -> object:
    labels = list(found)
    parts = list(found.values())
    if isinstance(parts[0], pd.DataFrame | pd.Series):
        return pd.concat(parts, keys=labels, names=["curve"])
    parts = _on_one_axis(parts) if "x" in parts[0].coords else parts
    whole = xr.concat(parts, "curve", join="exact").assign_coords(curve=labels)
    return whole.transpose(*(dim for dim in ("chain", "draw") if dim in whole.dims), "curve", ...)


def _with_shared_times(shared: SharedTrace, given: dict[str, inputs.Unchecked]) -> None:
    """Make the default places those of the whole frame, so that they suit every series."""
    if "x" in given and given["x"] is None:
        places = shared.x
        if given.get("steps") is not None:
            steps, given["steps"] = inputs.whole_number(given["steps"], "steps", 1), None
            places = calendar.next_times(shared.term.sites, shared.axis, steps)
        elif "steps" in given:
            return
        given["x"] = shared.axis.label(places)


def _shared_knots(idata: Inference, name: object) -> SharedTrace | None:
    """Return the knots of the series that a name is about. That may be their "season", say."""
    if not isinstance(name, str) or shared_name(idata, name) is not None:
        return read_shared(idata, name)
    shared = None if name in term_names(idata) + surface_names(idata) else read_shared(idata)
    return shared if shared is not None and shared.has_records else None


def for_each_series(
    without_curve: Literal["combine", "leave", "refuse"] = "combine",
) -> Callable[[Callable[P, Result]], Callable[P, Result]]:
    """Let a result take the trace of a frame, and `curve=` to pick one of its series.

    Without `curve`, the results of all the series are combined along a dimension "curve"; or the
    function is left to describe their trends together; or the call is refused.
    """

    def decorate(function: Callable[P, Result]) -> Callable[P, Result]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def result(*arguments: P.args, **keywords: P.kwargs) -> Result:
            named = dict(zip(signature.parameters, arguments, strict=False)) | keywords
            name, curve = named.get("name"), keywords.get("curve")
            shared = _shared_knots(named.get("idata"), name)
            if shared is None or not (shared.has_records or "name" in signature.parameters):
                return function(*arguments, **keywords)
            call = signature.bind(*arguments, **{k: v for k, v in keywords.items() if k != "curve"})
            if curve is None and without_curve == "leave" and name in (None, shared.name):
                return function(*call.args, **call.kwargs)
            if curve is None and without_curve != "combine":
                raise ValueError(
                    f"{function.__name__} describes that for one series at a time. Give one of "
                    f"{shared.labels} as curve=."
                )
            call.apply_defaults()
            given, forecast = call.arguments, call.arguments.get("forecast")
            if "random_seed" in given:  # One stream for all, or their noise would be the same.
                given["random_seed"] = np.random.default_rng(given["random_seed"])
            _with_shared_times(shared, given)

            def of(label: Hashable) -> Result:
                given["idata"], own = shared.member(label)
                if "name" in given:
                    given["name"] = own if name in (None, shared.name) else name
                if "curve" in getattr(forecast, "dims", ()):
                    given["forecast"] = cast(xr.DataArray, forecast).isel(curve=shared.row(label))
                return function(*call.args, **call.kwargs)

            if curve is not None:
                return of(curve)
            return cast(Result, _combine({label: of(label) for label in shared.labels}))

        return result

    return decorate
