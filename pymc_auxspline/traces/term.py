"""Reading one term out of inference data."""

import math
from collections.abc import Hashable, Iterator
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import inputs
from pymc_auxspline.data.calendar import LocalClock
from pymc_auxspline.data.days import NUMBERINGS
from pymc_auxspline.data.inputs import Place
from pymc_auxspline.numerics import departures
from pymc_auxspline.numerics.basis import n_columns
from pymc_auxspline.numerics.curve import evaluate_draws
from pymc_auxspline.numerics.densities import C_NONE
from pymc_auxspline.numerics.expressions import ZERO, Expression
from pymc_auxspline.numerics.jit import Array, Floats, Ints, Numbers
from pymc_auxspline.numerics.links import IDENTITY, Link
from pymc_auxspline.numerics.term import FORMAT_VERSION, SAVED, Term
from pymc_auxspline.traces.draws import SAMPLE, Draws, draws_of, group

STEP_LABELS = ("", "indicator_", "location_", "joint_")
# Values of the curve to hold at once, when only a reduction of them is wanted.
CHUNK = 4_000_000


def refuse_later_format(version: int) -> None:
    """Refuse a trace from a later release."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The trace has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc-auxspline."
        )


def format_version(constants: xr.Dataset, name: str) -> int:
    """Return the format in which a term was saved."""
    return int(constants[f"{name}_format_version"].values.item())


def read_term(constants: xr.Dataset, name: str) -> Term:
    """Return the training data and the prior of a term."""
    if f"{name}_shared_by" not in constants:  # The terms that share knots hold the format.
        refuse_later_format(format_version(constants, name))
    return Term.load(*(np.array(constants[f"{name}_{key}"].values, float) for key in SAVED))


def read_text(constants: xr.Dataset, key: str) -> str | None:
    """Return a string that travelled as a coordinate, if there is one."""
    return str(constants[key].values[0]) if key in constants.coords else None


def read_axis(constants: xr.Dataset, name: str) -> inputs.Axis:
    """Return what a term's x was."""
    return inputs.Axis(
        *(read_text(constants, f"{name}_{key}") for key in ("time_zone", "frequency"))
    )


class KnotTrace(Draws):
    """The draws of some knots, and their axis. The draws are flat: chain and draw are one axis."""

    def __init__(self, idata: Inference, name: str) -> None:
        super().__init__(idata)
        self.name, self.term = name, read_term(self.constants, name)
        self.settings, self.space, self.x = self.term.settings, self.term.space, self.term.x
        self.span, self.axis = self.term.span, read_axis(self.constants, name)
        self.instants = self.constant("instants") if self.has("instants") else self.x
        self.numbering = NUMBERINGS.get(str(read_text(self.constants, f"{name}_numbering")))
        self.z: Ints = self._draws("z").astype(np.int64)
        self.gamma: Floats = self._draws("gamma").astype(float)
        self.count: Ints = self.z.sum(axis=1)

    def has(self, suffix: str) -> bool:
        """Tell whether the term has some constant."""
        return f"{self.name}_{suffix}" in self.constants

    def on_clock(self, places: Floats) -> Floats:
        """Return the x of some instants, which differs for a season of the local calendar."""
        if self.numbering is not None:
            return self.numbering.reading(places, self.axis.zone)
        if not self.has("instants"):
            return places
        return LocalClock(str(self.axis.zone), self.instants.min())(places)

    def constant(self, suffix: str) -> Floats:
        """Return one of the term's constants."""
        return np.array(self.constants[f"{self.name}_{suffix}"].values, float)

    def _draws(self, suffix: str) -> Array:
        key = f"{self.name}_{suffix}"
        if key in self.posterior:
            return self.variable(key)
        for fixed in (self.constants, group(self.idata, "observed_data")):  # By pm.do, pm.observe.
            if key in fixed and len(self.posterior):
                value = fixed[key].values
                return np.repeat(value[None], self.shape[0] * self.shape[1], axis=0)[self.picked]
        raise ValueError(
            f"The posterior has no {key!r}. If you pass var_names to pm.sample, include "
            f"{self.name}_z, {self.name}_gamma and {self.name}_beta."
        )

    def knots(self, draw: int) -> Floats:
        """Return the sorted knots of one draw."""
        return np.sort(self.gamma[draw, self.z[draw] != 0])

    def sites(self, most: int) -> Floats:
        """Return the distinct training x, thinned evenly to at most this many."""
        sites = self.term.sites
        return sites[np.linspace(0, len(sites) - 1, min(most, len(sites))).round().astype(int)]

    def places(self, values: object, name: str) -> Floats:
        """Read places on the term's axis."""
        return self.axis.finite_places(values, name, (self.space.lower, self.space.upper))

    def points(self, x: ArrayLike | None) -> Floats:
        """Read the places at which to evaluate the curve: by default, the training x."""
        return (
            self.instants
            if x is None
            else self.axis.points(x, (self.space.lower, self.space.upper))
        )

    def bounds(self, lower: Place | None, upper: Place | None) -> tuple[float, float]:
        """Read a range. On a periodic curve `lower` is wrapped, and `upper` may pass the seam."""
        ends = []
        for value, name, default in (
            (lower, "lower", self.space.lower),
            (upper, "upper", self.space.upper),
        ):
            endless = isinstance(value, float) and np.isinf(value)
            given = default if value is None else value
            place = np.asarray(given)
            if not (endless or value is None):
                place = self.on_clock(self.places(given, name))
            if place.ndim != 0:
                raise ValueError(f"{name}={value!r} is not one place. Give a single value.")
            ends.append(float(place))
        low, high = self.span.between(*ends)
        if low > high:
            raise ValueError(f"lower={lower!r} is above upper={upper!r}. Exchange them.")
        return low, high

    @property
    def origin(self) -> float:
        """What to add to a place in the domain to report it: dates go in the data's first cycle."""
        return 0.0 if self.axis.zone is None else float(self.span.start_of_cycle(self.x).min())

    def label(self, places: ArrayLike) -> Array | pd.DatetimeIndex:
        """Turn places in the domain into what x was."""
        return self.axis.label(np.asarray(places, float) + self.origin)

    def x_coordinate(self, points: Floats) -> tuple[str, Array, dict[str, str]]:
        """Return the coordinate `x` of the dimension `point`."""
        return "point", *self.axis.instants(points)


class Trace(KnotTrace):
    """A term's settings and draws."""

    def __init__(
        self, idata: Inference, name: str, transform: Link = IDENTITY, level: Expression = ZERO
    ) -> None:
        """Read a term that is reported with a `level` added, and then with a `transform` undone."""
        super().__init__(idata, name)
        self.transform, self._level = transform, level
        self._draws("beta")
        self.loc = self.term.loc.ravel()
        self.by = self.constant("by") if self.has("by") else None
        self.levels = self.constants[f"{name}_level"].values if self.has("levels") else None
        self.pooled = self.levels is not None and not self.settings.curves
        self.labels = self.levels
        if self.settings.curves:
            self.labels = self.constants[self.constants[f"{name}_loc"].dims[0]].values
        self._beta: Floats | None = None

    def picking(self, places: Ints) -> Self:
        """Return the draws at some places among its own."""
        few = super().picking(places)
        few.z, few.gamma, few.count = self.z[places], self.gamma[places], self.count[places]
        few._beta = None if self._beta is None else self._beta[places]
        return few

    @property
    def c(self) -> Floats:
        """The draws of c: (draws, curves)."""
        return np.asarray(self._draws("c"), float).reshape(len(self.z), -1)

    @property
    def beta(self) -> Floats:
        """B-spline coefficients of the whole curve, `loc` included: (draws, curves, size)."""
        if self._beta is None:
            beta = self._draws("beta").astype(float).reshape(len(self.z), len(self.loc), -1)
            if not self.settings.intercept:
                beta -= self.term.levels(self.z, self.gamma, beta)[..., None]
            self._beta = beta + self.loc[:, None] + np.reshape(self.outside_level, (-1, 1, 1))
        return self._beta

    @property
    def outside_level(self) -> Numbers:
        """The draws of a level that is reported with the curve, though it is no part of it."""
        return self._level.evaluate(self.variable)

    def how_plain(self) -> tuple[Array, Array]:
        """Tell in which draws it is more than a constant, and in which more than a line."""
        columns = np.array([n_columns(self.space, k) for k in range(self.count.max() + 1)])
        columns, on = columns[self.count], np.ones(len(self), bool)
        if self.settings.select:
            on = (self.c > C_NONE).any(axis=1)
        if self.settings.monotone:  # Its rises may all be zero.
            rises = np.abs(np.diff(self.beta))[..., : columns.max() - 1]
            in_use = np.arange(1, columns.max()) < columns[:, None, None]
            on &= (rises * in_use).any(axis=(1, 2))
        return on & (columns > 1), on & (columns > self.settings.straight)

    @property
    def width(self) -> int:
        """The number of curves that `curves` gives."""
        return 1 if self.labels is None else len(self.labels)

    def chunks(self, x: Floats) -> Iterator[Floats]:
        """Cut x into stretches whose draws fit in memory."""
        step = max(CHUNK // (len(self.z) * self.width), 1)
        return (x[start : start + step].copy() for start in range(0, len(x), step))

    def common(self, x: Floats, derivative: int = 0) -> Floats:
        """Return the spline at x, shape (draws, curves, points), without pooled departures."""
        return evaluate_draws(
            self.space, self.z, self.gamma, self.beta, np.array(x, float), derivative
        )

    def _departures(self, x: Floats, derivative: int) -> Iterator[tuple[str, Floats]]:
        width = self.space.upper - self.space.lower
        shapes = departures.shapes((x - self.space.lower) / width, self.space.periodic, derivative)
        return ((kind, basis / width**derivative) for kind, basis in shapes.items())

    def departures(self, x: Floats, derivative: int = 0) -> Array:
        """Return each pooled level's departure from the common curve."""
        parts = self._departures(x, derivative)
        return np.asarray(
            sum(self.variable(f"{self.name}_by_{kind}") @ basis.T for kind, basis in parts)
        )

    def curves(self, x: Floats, derivative: int = 0) -> Floats:
        """Return the draws at x, shape (draws, curves or levels, points)."""
        values = self.common(x, derivative)
        return values + self.departures(x, derivative) if self.pooled else values

    def reported(self, x: Floats, derivative: int = 0) -> Floats:
        """Return `curves` as people are given them: at instants, and in the units of y."""
        x = self.on_clock(x)
        if self.transform is IDENTITY:
            return self.curves(x, derivative)
        taylor = [self.curves(x, d) / math.factorial(d) for d in range(derivative + 1)]
        series = self.transform.invert_series(np.stack(taylor, axis=-1))
        return series[..., -1] * math.factorial(derivative)

    def at_rows(
        self, x: Floats, by: Array | None, rng: np.random.Generator | None = None
    ) -> Floats:
        """Return the term's value in some rows, (draws, rows), for their numbers or levels `by`.

        A pooled term's levels may be new, numbered on from the last: each is drawn afresh.
        """
        if self.levels is None:
            return self.common(x)[:, 0] if by is None else self.common(x)[:, 0] * by
        by = np.asarray(by, np.int64)
        if not self.pooled:
            own = (self.common(part) for part in self.chunks(x))
            starts = np.cumsum([0, *map(len, self.chunks(x))])
            return np.hstack([
                values[:, by[start:stop], np.arange(stop - start)]
                for values, start, stop in zip(own, starts, starts[1:], strict=False)
            ])  # fmt: skip
        values = self.common(x)[:, 0]
        for kind, basis in self._departures(x, 0):
            sizes = self.with_new_levels(
                f"{self.name}_by_{kind}", f"{self.name}_{kind}_sd", by, rng
            )
            for j in range(basis.shape[1]):
                values += sizes[:, by, j] * basis[:, j]
        return values

    def mean(self, x: Floats) -> Floats:
        """Return the posterior mean at x, shape (curves, points)."""
        return np.concatenate([self.curves(part).mean(axis=0) for part in self.chunks(x)], axis=-1)

    def stat(self, suffix: str) -> Floats | None:
        """Return one of the term's sampler statistics, or None if it is not of the same draws."""
        stats, key = draws_of(self.idata, "sample_stats"), f"{self.name}_{suffix}"
        if key not in stats:
            return None
        marks = [f"{self.name}_{label}first_beta" for label in STEP_LABELS]
        stats = stats[[name for name in {key, *marks} if name in stats]]
        for dim in SAMPLE:
            wanted = self.posterior[dim].values
            if not np.array_equal(stats[dim].values, wanted):
                if not np.isin(wanted, stats[dim].values).all():
                    return None
                stats = stats.drop_duplicates(dim).sel({dim: wanted})

        def flat(name: str) -> Floats:
            values = stats[name].transpose(*SAMPLE, ...).values
            return np.asarray(
                values.reshape(self.shape[0] * self.shape[1], -1)[self.picked, -1], float
            )

        # Each step reports the first coefficient as it left it, and one of them was the last.
        first = self._draws("beta").reshape(len(self.z), -1)[:, 0]
        aligned = any(np.array_equal(flat(mark), first) for mark in marks if mark in stats)
        return flat(key) if aligned else None

    def with_own_knots(self, curve: Hashable | None) -> tuple["Trace", int]:
        """Return a trace whose knots are those of one curve, and the index of that curve in it."""
        return self, self.which_curve(curve)

    def which_curve(self, curve: Hashable | None) -> int:
        """Return the index of a curve that is given by name or number. None is the first."""
        labels = [0] if self.labels is None else self.labels.tolist()
        if curve is None or curve in labels:
            return 0 if curve is None else labels.index(curve)
        if isinstance(curve, int) and 0 <= curve < len(labels):
            return curve
        raise ValueError(f"curve={curve!r} is not a curve of {self.name!r}. Give one of {labels}.")

    def array(
        self, values: Array, dims: tuple[str, ...] = (), draws: bool = True, **coords: object
    ) -> xr.DataArray:
        """Label values of shape (draws, curves, ...), or of shape (curves, ...)."""
        which = "curve" if self.levels is None else "level"
        dims = (which, *dims)
        if draws:
            values, dims = values.reshape(*self.shape, *values.shape[1:]), (*SAMPLE, *dims)
            coords.update({dim: self.posterior[dim].values for dim in SAMPLE})
        array = xr.DataArray(values, coords, dims, self.name)
        if self.labels is None or array.sizes[which] != len(self.labels):
            return array.squeeze(which)
        return array.assign_coords({which: self.labels})


class Posterior(Draws):
    """The draws of a whole model, with each of its terms read when it is first needed."""

    def __init__(self, idata: Inference) -> None:
        super().__init__(idata)
        self._whole: dict[str, Trace] = {}
        self._terms = self._whole

    def picking(self, places: Ints) -> Self:
        """Return the draws at some places among its own."""
        few = super().picking(places)
        few._terms = {}
        return few

    def term(
        self,
        name: str,
        transform: Link = IDENTITY,
        level: Expression = ZERO,
        kind: type[Trace] = Trace,
    ) -> Trace:
        """Return the same draws of one term. Its component says how it is reported."""
        if name not in self._whole:
            self._whole[name] = kind(self.idata, name, transform, level)
        if name not in self._terms:
            self._terms[name] = self._whole[name].picking(np.asarray(self.picked))
        return self._terms[name]
