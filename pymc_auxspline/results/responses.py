"""The responses of a trace that a call is about, and their results put together.

Most traces have one. After `detect` on a frame, or with `SharedSplines`, there is one for each
series, and `curve=` picks among them.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import inputs
from pymc_auxspline.results.loading import Result
from pymc_auxspline.traces.shared import SharedTrace
from pymc_auxspline.traces.surface import SurfaceTrace
from pymc_auxspline.traces.term import KnotTrace

Found = TypeVar("Found")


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


class Responses:
    """Those that hold some term: all of them, or the one that `curve` picks."""

    def __init__(self, idata: Inference, name: object = None, curve: Hashable = None) -> None:
        self.whole, self.name, self.curve = Result(idata), name, curve
        known = self.whole.shared_names
        named = name if isinstance(name, str) and name in known else None
        lone = known[0] if len(known) == 1 else None
        self.shared: SharedTrace | None = None
        if own := named or lone:
            self.shared = SharedTrace(self.whole.idata, own)
        if self.shared is not None and name is not None and named is None:
            # It is another term of the whole trace, or one that each series has, such as a season.
            is_own = isinstance(name, str) and name in self.whole.splines | self.whole.surfaces
            self.shared = self.shared if self.shared.has_records and not is_own else None

    @classmethod
    def with_models(cls, idata: Inference, curve: Hashable = None) -> "Responses":
        """Return the responses for a question about a whole model, and not about one term."""
        found = cls(idata, None, curve)
        if found.shared is not None and not found.shared.has_records:
            found.shared = None
        return found

    def member(self, label: Hashable) -> Result:
        """Return one of several series, in which their shared term goes by its own name."""
        assert self.shared is not None
        idata, own = self.shared.member(label)
        return Result(idata, {None: own, self.shared.name: own})

    @cached_property
    def together(self) -> SharedTrace | None:
        """The knots of several series, if the call is about all of them at once."""
        if self.shared is None or self.curve is not None:
            return None
        return self.shared if self.name in (None, self.shared.name) else None

    @property
    def level(self) -> Hashable:
        """What `curve` says of a term's own curves or levels. Among series it picks one."""
        return self.curve if self.shared is None else None

    def one(self, what: str, has_levels: bool = False) -> Result:
        """Return the one response. If `has_levels`, the caller has another use for `curve`."""
        if self.shared is None:
            if self.curve is not None and not has_levels:
                raise ValueError(
                    f"curve={self.curve!r} picks one of several series, and this trace has one. "
                    "Leave it out."
                )
            return self.whole
        if self.curve is None:
            raise ValueError(
                f"{what} describes that for one series at a time. Give one of "
                f"{self.shared.labels} as curve=."
            )
        return self.member(self.curve)

    def each(self, describe: Callable[[Result], Found], has_levels: bool = False) -> Found:
        """Describe the one response, or else all of them along a dimension "curve"."""
        if self.shared is None or self.curve is not None:
            return describe(self.one("", has_levels))
        found = {label: describe(self.member(label)) for label in self.shared.labels}
        return cast(Found, _combine(found))

    def knots(self, what: str) -> KnotTrace:
        """Return the knots that several series share, or else those of the one spline."""
        return self.one(what).curve(self.name) if self.together is None else self.together

    def any_knots(self, what: str) -> KnotTrace | SurfaceTrace:
        """Return the same, or the knots of a surface."""
        return self.one(what).term(self.name) if self.together is None else self.together

    def places(self, x: "ArrayLike | None") -> "ArrayLike | None":
        """Make the default places those of all the series, so that they suit every one."""
        return x if x is not None or self.shared is None else self.shared.axis.label(self.shared.x)
