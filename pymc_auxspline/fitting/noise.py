"""The noise of a series, with its priors: correlation, outliers, and an sd that varies."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_auxspline.components.base import Role
from pymc_auxspline.components.latent import LatentAR
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.autoregressive import RHO
from pymc_auxspline.families.base import Defaults
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.model.intervals import default_slots
from pymc_auxspline.model.options import Options
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics import descriptive
from pymc_auxspline.numerics.autoregression import has_ties
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, expression, log
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY
from pymc_auxspline.numerics.term import Term

LOG_SIGMA, OUTLIER = "log_sigma", "outlier"
# Rows between two steps of the sd. A shorter loud stretch would be a few outliers.
SHORTEST_STRETCH = 7.5
# The same beside a trend with changes, or a quarter of the series. So many rows give their sd to
# within 13%.
SHORTEST_BESIDE_CHANGES = 30
# In a long series it is one in this many of the rows. Real noise is louder on some days and in some
# months, and would otherwise be given dozens of steps, on which the chains disagree.
MOST_STRETCHES = 25
# The least scale of those steps. With none, a chain whose rho is near one could not find them.
LEAST_SCALE = 1 / 16
# On a log or logit link, the scale of the half-normal prior on the sd of a latent series.
LATENT_WIDTH = 0.3
# That sd starts at this share of its scale, so that the trend explains what it can first.
FIRST_SHARE = 0.3
# The small moves of a series are remarked on if they are this many times its rounding.
BEYOND_ROUNDING = 3.0


class Noise:
    """How a request's noise is modelled, for y on the scale that is fitted."""

    def __init__(self, request: Request, y: Floats) -> None:
        self.request, self.y, family, mean = request, y, request.family, request.mean
        self.correlation = asked = mean.correlation
        self.varying = request.sides[1].trend if 1 in request.sides else None
        is_censored = request.response.censored is not None
        if mean.outliers and is_censored:
            raise ValueError(
                "Outliers do not go with `censored`. Leave them out, and pass family='student'."
            )
        # `ARNormal` has no other family, no censoring, no white noise and no two rows at one time.
        self.is_latent = asked is not None and (
            family.name != "normal" or is_censored or asked.white or has_ties(*self._clock())
        )
        self.is_correlated = asked is not None and not self.is_latent
        self.has_classes = mean.outliers and family.has_sd
        self.is_serial = self.is_correlated or self.has_classes
        changing = mean.trend is not None and mean.trend.kind is not None
        self.time_of_changes = request.column(mean.trend.x) if mean.trend and changing else None
        has_parts = asked is not None or mean.outliers or self.varying is not None
        self.floor = self._find_floor() if has_parts and family.has_sd else None

    def _clock(self) -> tuple[Floats, Floats | int]:
        assert self.correlation is not None
        x, by, _ = self.correlation
        return self.request.column(x), 0 if by is None else self.request.column(by)

    def _find_floor(self) -> float:
        """Return the least sd.

        Outliers or changes could take up all that is not exactly flat in rounded or noiseless data,
        and the sd would then fall to zero.
        """
        floor, x = descriptive.resolution(self.y), self.time_of_changes
        if x is None:
            return floor
        return max(floor, descriptive.blur(x, self.y), descriptive.small_moves(x, self.y))

    @property
    def added_floor(self) -> float:
        """What `ARNormal` adds to an sd that has terms of its own, and so no bounded prior."""
        return float(self.floor or 0.0) if self.is_serial and 1 in self.request.sides else 0.0

    def notes(self) -> Iterator[str]:
        """Say what is odd about a series in which changes are sought."""
        x, response = self.time_of_changes, self.request.response
        if x is None:
            return
        if np.ptp(self.y) == 0 and response.columns.keys() <= {"weights"}:
            yield f"y is constant at {response.y[0]:g}, so it has no change to find."
        has_floor = self.floor is not None and response.errors is None
        small = descriptive.small_moves(x, self.y) if has_floor else 0.0
        if small > BEYOND_ROUNDING * descriptive.resolution(self.y):
            yield (
                "y often stands quite still, so it shows no noise by which to judge a move. Its "
                f"many smaller moves are taken for noise of sd {small:.3g} or more, and only the "
                "larger ones can be changes. If each move is one, np.diff(y) finds them all."
            )

    def clock(self) -> tuple[dict[str, Expression], dict[str, Floats]]:
        """Return the time and any series that `ARNormal` reads, and any new column for those.

        Outliers alone need only an order, in which at most two are neighbours. Rows with no time
        are shuffled, since a file may be sorted by y.
        """
        if self.correlation is not None and self.is_correlated:
            keys = {"time": self.correlation.x, "series": self.correlation.by}
            return {name: Expression(key) for name, key in keys.items() if key}, {}
        key, rows = self.request.mean.time, self.request.rows.size
        time = np.random.default_rng(0).random(rows) if key is None else self.request.column(key)
        ranks = np.argsort(np.argsort(time, kind="stable")).astype(float)
        return {"time": Expression("time")}, {"time": ranks}

    def with_latent_series(self, model: Defaults, response: Response, unit: float) -> Defaults:
        """Add a latent AR(1) series, with its sd and its correlation.

        A negative correlation could not be told from the family's own noise, and is left out. A y
        on the identity link may be close to a random walk. Under other links a rho near one is less
        likely, since the data seldom tell so slow a series from a change. With a flat prior the
        law is not found in `Seatbelts`' front seats.
        """
        assert self.correlation is not None
        in_units = response.link is IDENTITY
        width = unit if in_units else LATENT_WIDTH
        sd = Scalar.named("latent_sd", "HalfNormal", width, start=FIRST_SHARE * width)
        rho = Scalar.named("rho", "Beta", 1.0, 1.0 if in_units else 2.0)
        sigma = sd.value * (1.0 - rho.value**2) ** 0.5
        series, times = np.unique(np.broadcast_arrays(*self._clock()[::-1]), axis=1)
        x, by, _ = self.correlation
        levels = series.astype(np.int64) if by else np.zeros((), np.int64)
        latent = LatentAR("latent", times, sigma, rho.value, levels, x, by)
        scale, *others = model.scales
        if in_units or self.request.family.has_sd:
            scale = (scale**2 + sigma**2) ** 0.5
        return model.plus(0, latent)._replace(
            scalars=(*model.scalars, sd, rho), scales=(scale, *others)
        )

    def _options_of_sd(self, x: Floats, trend: Term | None) -> Options:
        """Let the sd change smoothly if the trend does, and otherwise in steps."""
        period = None if trend is None else trend.span.period
        if trend is not None and trend.settings.smooth:
            return Options(degree=3, period=period)
        return Options(
            degree=0, period=period, min_gap=SHORTEST_STRETCH * descriptive.usual_step(x)
        )

    def with_varying_sd(
        self, model: Defaults, response: Response, trend: Term | None, record: bool
    ) -> Defaults:
        """Add the term of a log sd: one that takes the place of `sigma`, or steps about that."""
        assert self.varying is not None and self.floor is not None
        key, weight = self.varying.x, response.usual_weight
        x = self.request.column(key)
        options, scale, level = self._options_of_sd(x, trend), ONE, ZERO
        if self.varying.kind is None:
            typical = max(descriptive.noise_level(x, self.y), self.floor) * weight
            model = model._replace(typical={"sigma": typical}).without_scalars(1)[0]
            options = replace(options, loc=np.log(typical))
        else:
            options = _about_sigma(options, x)
            level = log(model.scalars[0].value - expression(self.added_floor * weight))
            mean, log_sd, *others = model.predictors
            model = model._replace(predictors=[mean, replace(log_sd, number=level), *others])
            if self.is_correlated:
                # If the noise is nearly a random walk, a stretch with a large sd looks just like a
                # run of changes. A free sd would then explain those away, and F1 on the Turing
                # series would be lower by 0.05.
                scale = (1.0 - RHO.value**2) ** 2 + LEAST_SCALE
        stored = StoredTerm.make(x, self.request.axis(key), options)
        term = SplineTerm(LOG_SIGMA, stored, (scale,), key, record=record, dim=self.request.dim)
        return model.plus(1, replace(term, role=Role.SPREAD, outside_level=level))


def _about_sigma(options: Options, x: Floats) -> Options:
    """Return the options of a log sd whose mean is zero. With no knots, the sd is `sigma`.

    Each piece of a step function must be long, the first and the last too. In a short piece, a run
    of changes would pass for large noise, and a few rows that happen to be quiet would trap a
    chain.
    """
    options, sites = replace(options, intercept=False, c=len(x)), np.unique(x)
    if options.degree or options.period:
        return options
    rows = int(np.clip(len(sites) // 4, 1, SHORTEST_BESIDE_CHANGES))
    rows = max(rows, len(sites) // MOST_STRETCHES)
    most = min(len(sites) // rows, default_slots(len(sites)))
    intervals = np.tile([sites[rows - 1], sites[-rows]], (most + 1, 1))
    min_gap = rows * descriptive.usual_step(sites)
    return replace(options, intervals=intervals, max_knots=most, min_gap=min_gap)
