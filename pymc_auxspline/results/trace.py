"""Reading one term out of inference data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pymc_auxspline import inputs
from pymc_auxspline.numerics.curve import evaluate_draws
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.term import wrap
from pymc_auxspline.storage import FORMAT_VERSION, Settings

SAMPLE = ("chain", "draw")
# Values of the curve to hold at once, when only a reduction of them is wanted.
CHUNK = 4_000_000


def group(idata: Any, name: str) -> xr.Dataset:
    """Return a group of an InferenceData or a DataTree, or an empty Dataset."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else xr.Dataset()
    return getattr(idata, name, xr.Dataset())


class Trace:
    """A term's settings and draws. The draws are flat, with chain and draw on one axis."""

    def __init__(self, idata: Any, name: str) -> None:
        self.idata, self.name, self.constants = idata, name, group(idata, "constant_data")
        suffix = "_format_version"
        names = [
            str(key).removesuffix(suffix) for key in self.constants if str(key).endswith(suffix)
        ]
        if name not in names:
            raise ValueError(
                f"name={name!r} is not a spline term of this trace. "
                + (
                    f"Give one of {', '.join(map(repr, names))}."
                    if names
                    else "It has none: pass all that pm.sample returned, with its constant_data."
                )
            )
        version = int(self.constant("format_version").item())
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The trace has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade pymc-auxspline."
            )
        self.settings = Settings.from_vector(self.constant("settings"))
        self.space = self.settings.space(self.constant("domain"))
        self.x, self.intervals = self.constant("training_x"), self.constant("intervals")
        self.log_prior, self.loc = self.constant("log_prior"), self.constant("loc").ravel()
        self.axis = inputs.Axis(self.text("time_zone"))
        self.posterior = group(idata, "posterior") or group(idata, "prior")
        self.z: Ints = self._draws("z").astype(np.int64)
        self.gamma: Floats = self._draws("gamma").astype(float)
        self.count: Ints = self.z.sum(axis=1)
        self.labels = None
        if self.settings.curves:
            self.labels = self.constants[self.constants[f"{name}_loc"].dims[0]].values
        self._beta: Floats | None = None

    def constant(self, suffix: str) -> Floats:
        """Return one of the term's constants."""
        return np.array(self.constants[f"{self.name}_{suffix}"].values, float)

    def text(self, suffix: str) -> str | None:
        """Return a string that travelled as a coordinate, if there is one."""
        key = f"{self.name}_{suffix}"
        return str(self.constants[key].values[0]) if key in self.constants.coords else None

    def _draws(self, suffix: str) -> Any:
        key = f"{self.name}_{suffix}"
        if key not in self.posterior or not set(SAMPLE) <= set(self.posterior[key].dims):
            fixed = key in self.constants and f"{self.name}_beta" in self.posterior
            if not fixed:
                raise ValueError(
                    f"The posterior has no {key!r} with dimensions chain and draw. If you pass "
                    f"var_names to pm.sample, include {self.name}_z, {self.name}_gamma and "
                    f"{self.name}_beta."
                )
            return np.tile(
                self.constant(suffix), (self.shape[0] * self.shape[1], 1)
            )  # Fixed by pm.do.
        values = self.posterior[key].transpose(*SAMPLE, ...).values
        return np.ascontiguousarray(values.reshape(-1, *values.shape[2:]))

    @property
    def shape(self) -> tuple[int, int]:
        """Chains and draws."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def beta(self) -> Floats:
        """B-spline coefficients of the whole curve, `loc` included: (draws, curves, size)."""
        if self._beta is None:
            beta = self._draws("beta").astype(float).reshape(len(self.z), len(self.loc), -1)
            if not self.settings.intercept:
                total = np.zeros(beta.shape[:2])
                for x in self.chunks(self.x):
                    total += evaluate_draws(self.space, self.z, self.gamma, beta, x, 0).sum(axis=-1)
                beta -= total[..., None] / len(self.x)
            self._beta = beta + self.loc[:, None]
        return self._beta

    def chunks(self, x: Floats) -> Iterator[Floats]:
        """Cut x into stretches whose draws fit in memory."""
        step = max(CHUNK // (len(self.z) * len(self.loc)), 1)
        return (x[start : start + step].copy() for start in range(0, len(x), step))

    def curves(self, x: Floats, derivative: int = 0) -> Floats:
        """Return the draws at x, shape (draws, curves, points)."""
        return evaluate_draws(
            self.space, self.z, self.gamma, self.beta, np.array(x, float), derivative
        )

    def mean(self, x: Floats) -> Floats:
        """Return the posterior mean at x, shape (curves, points)."""
        return np.concatenate([self.curves(part).mean(axis=0) for part in self.chunks(x)], axis=-1)

    def knots(self, draw: int) -> Floats:
        """Return the sorted knots of one draw."""
        return np.sort(self.gamma[draw, self.z[draw] != 0])

    def sites(self, most: int) -> Floats:
        """Return the distinct training x, thinned evenly to at most this many."""
        sites = np.unique(wrap(self.space, self.x))
        return sites[np.linspace(0, len(sites) - 1, min(most, len(sites))).round().astype(int)]

    def stat(self, suffix: str) -> Floats | None:
        """Return one of the term's sampler statistics, for the same draws."""
        stats, key = group(self.idata, "sample_stats"), f"{self.name}_{suffix}"
        if key not in stats:
            return None
        values = (
            stats[key]
            .sel({dim: self.posterior[dim] for dim in SAMPLE})
            .transpose(*SAMPLE, ...)
            .values
        )
        return np.asarray(values.reshape(len(self.z), -1)[:, -1], float)

    def places(self, values: Any, name: str) -> Floats:
        """Read places on the term's axis."""
        places = self.axis.places(values, name, (self.space.lower, self.space.upper))
        inputs.refuse_rows(
            ~np.isfinite(places), f"{name} is missing or infinite", "Give finite places."
        )
        return places

    def points(self, x: Any) -> Floats:
        """Read the places at which to evaluate the curve: by default, the training x."""
        points = self.x if x is None else np.atleast_1d(self.places(x, "x"))
        if points.ndim != 1 or len(points) == 0:
            raise ValueError(
                f"x has shape {points.shape}. Give one column with at least one value."
            )
        return points

    def bounds(self, lower: Any, upper: Any) -> tuple[float, float]:
        """Read a range. On a periodic curve `lower` is wrapped, and `upper` may pass the seam."""
        ends = []
        for value, name, default in (
            (lower, "lower", self.space.lower),
            (upper, "upper", self.space.upper),
        ):
            endless = isinstance(value, float) and np.isinf(value)
            place = default if value is None else value if endless else self.places(value, name)
            if np.ndim(place) != 0:
                raise ValueError(f"{name}={value!r} is not one place. Give a single value.")
            ends.append(float(place))
        low, high = ends
        period = self.space.upper
        if self.space.periodic:
            if high - low >= period:
                return 0.0, period
            return low % period, low % period + (high - low) % period
        if low > high:
            raise ValueError(f"lower={lower!r} is above upper={upper!r}. Exchange them.")
        return low, high

    @property
    def origin(self) -> float:
        """What to add to a place in the domain to report it: dates go in the data's first cycle."""
        if self.space.periodic and self.axis.zone is not None:
            return float(self.x.min() // self.space.upper * self.space.upper)
        return 0.0

    def label(self, places: Any) -> Any:
        """Turn places in the domain into what x was."""
        return self.axis.label(np.asarray(places, float) + self.origin)

    def which_curve(self, curve: Any) -> int:
        """Return the index of a curve that is given by name or number. None is the first."""
        labels = [0] if self.labels is None else self.labels.tolist()
        if curve is None or curve in labels:
            return 0 if curve is None else labels.index(curve)
        if isinstance(curve, int) and 0 <= curve < len(labels):
            return curve
        raise ValueError(f"curve={curve!r} is not a curve of {self.name!r}. Give one of {labels}.")

    def array(
        self, values: Any, dims: tuple[str, ...] = (), draws: bool = True, **coords: Any
    ) -> xr.DataArray:
        """Label values of shape (draws, curves, ...), or of shape (curves, ...)."""
        dims = ("curve", *dims)
        if draws:
            values, dims = values.reshape(*self.shape, *values.shape[1:]), (*SAMPLE, *dims)
            coords.update({dim: self.posterior[dim].values for dim in SAMPLE})
        array = xr.DataArray(values, coords, dims, self.name)
        return (
            array.squeeze("curve")
            if self.labels is None
            else array.assign_coords(curve=self.labels)
        )
