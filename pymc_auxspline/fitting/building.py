"""The one builder: it gives the terms of a request their default priors, and so makes a record."""

from dataclasses import replace

import numpy as np

from pymc_auxspline.components.base import Component, Role
from pymc_auxspline.components.baseline import BASELINE
from pymc_auxspline.components.linear import Linear
from pymc_auxspline.components.spikes import RowSpikes
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data import inputs, limits
from pymc_auxspline.data.asked import Terms
from pymc_auxspline.data.design import Rows
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.autoregressive import in_time
from pymc_auxspline.families.rows import CENSORED, REPEATS
from pymc_auxspline.fitting import terms
from pymc_auxspline.fitting.baseline import make_baseline
from pymc_auxspline.fitting.noise import OUTLIER, Noise
from pymc_auxspline.fitting.observed import note_on_vast_y
from pymc_auxspline.fitting.plain import plain_terms
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.fitting.seasons import make_seasons, on_link_scale
from pymc_auxspline.numerics.expressions import ZERO, Expression, expression
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY, LOG
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.spec.record import POSITION, UNTRANSFORMED, Spec


class _Builder:
    """A model that starts as its family's defaults, and to which each method adds one part."""

    def __init__(self, request: Request) -> None:
        assert request.transform is not None
        self.request, self.family, self.transform = request, request.family, request.transform
        y = self.transform.apply(request.response.y)
        self.noise = Noise(request, y)
        self.response = replace(request.response, y=y, floor=self.noise.floor)
        self.model = self.family.defaults(self.response)
        self.columns = request.rows.values | self.response.columns
        self.notes: list[str] = []
        self.trend: SplineTerm | None = None

        offsets = {p: self._offset(p) for p in request.sides}
        offset, link = offsets[0], self.response.link
        # About where each predictor lies, and a large change in the first.
        self.levels = dict(enumerate(np.ravel(self.family.level(self.response)).tolist()))
        self.levels[0] -= np.log(np.mean(np.exp(offset))) if link is LOG else np.mean(offset)
        self.unit = self.family.spread(y - offset) or 1.0 if link is IDENTITY else 1.0
        self.trend_curves = len(self.family.curves or [0]) * (request.mean.trend is not None)

    def _offset(self, p: int) -> Floats:
        """Return the sum of a parameter's offsets. That of a count of zero may be log(0)."""
        y, keys = self.response.y, self.request.sides[p].offsets
        total = sum(map(self.request.column, keys), np.zeros(len(y)))
        unexposed = (y == 0.0) & (p == 0 and self.family.discrete and self.response.link is LOG)
        remedy = "Drop those rows, or change the transform."
        inputs.refuse_rows(np.isinf(total) & ~unexposed, "The offset is not finite", remedy)
        return total

    def free_parameters(self) -> None:
        """Take the scalars out of each later parameter whose level is to come from its terms."""
        with_terms = {p for p, side in self.request.sides.items() if side.trend is None}
        for p in sorted({*with_terms, *range(self.trend_curves)} - {0}):
            self.model, level = self.model.without_scalars(p)
            if p >= self.trend_curves:
                self.levels[p] = level

    def add_noise(self) -> None:
        """Add any varying sd, correlation and outliers."""
        noise, request = self.noise, self.request
        if noise.varying is not None:
            record = terms.records_curves(request)
            self.model = noise.with_varying_sd(self.model, self.response, self._trend(), record)
        if noise.is_serial:
            clock, columns = noise.clock()
            known = clock | {"floor": expression(noise.added_floor)}
            self.model = in_time(self.model, known, noise.is_correlated)
            self.family, self.columns = FAMILIES["autoregressive"], self.columns | columns
        if noise.is_latent:
            self.model = noise.with_latent_series(self.model, self.response, self.unit)
        if request.mean.outliers and not noise.has_classes:
            self.model = self.model.plus(0, RowSpikes(OUTLIER, request.dim))
        self.notes += noise.notes()

    def make_trend(self) -> None:
        """Make any trend. Its scale waits for the noise, whose own shape follows the trend's."""
        if (asked := self.request.mean.trend) is not None:
            level = np.squeeze([self.levels[p] for p in range(self.trend_curves)])
            self.trend = terms.make_trend(self.request, asked, level, ())

    def _trend(self) -> Term | None:
        return None if self.trend is None else self.trend.stored.term

    def add_trend_and_seasons(self) -> None:
        """Put those first in their predictors, and the seasons' drifts last."""
        request, trend = self.request, self.trend
        if request.mean.seasons and trend and (trend.stored.term.span.period or self.family.curves):
            raise ValueError(
                "season adds a cycle to one trend, and does not go with `period` or 'genpareto'. "
                "Leave it out."
            )
        level = on_link_scale(self.response, request.family)
        shapes, drifts = make_seasons(request, level, self.model.scales[0])
        self.model = self.model.led_by(0, *shapes).plus(0, *(drift for drift, _ in drifts))
        self.model = self.model._replace(scalars=(*self.model.scalars, *(sd for _, sd in drifts)))
        if trend is not None:
            scales = trend.scales or self.model.scales
            trend = replace(trend, scales=scales, transform=self.transform)
            for p in range(self.trend_curves):
                self.model = self.model.led_by(p, trend)

    def add_effects(self, p: int, side: Terms) -> None:
        """Add the slopes, the groups, the smooths, the surfaces and the offsets of one side."""
        request = self.request
        unit = (
            self.family.parameters[p].unit if p or self.response.link is not IDENTITY else self.unit
        )
        scale = expression(unit) if p else self.model.scales[0]
        parts, level = [one for one in side.parts if not one.factors], self.levels.get(p, 0.0)
        plain, notes = plain_terms(parts, request.rows, level, unit, self.response.repeats)
        has_level = side.trend is not None or p < self.trend_curves
        found: list[Component] = [one for one in plain if not (has_level and one.part.is_intercept)]
        found += [terms.make_group(request, part, unit) for part in side.parts if part.factors]
        found += [terms.make_smooth(request, smooth, scale) for smooth in side.smooths]
        found += [terms.make_surface(request, pair, scale) for pair in side.surfaces]
        self.model = self.model.plus(p, *found, offset=sum(map(Expression, side.offsets), ZERO))
        self.notes += notes

    def add_baseline(self) -> None:
        """Add that of a hazard. It is reported with any intercept."""
        if BASELINE in self.family.extras:
            plain = (one for one in self.model.predictors[0].components if isinstance(one, Linear))
            level = sum((Expression(one.name) for one in plain if one.part.is_intercept), ZERO)
            self.model = self.model.plus(1, make_baseline(self.response, level))

    def _is_never_negative(self) -> bool:
        """Tell whether zero is taken for a floor. A lower bound, or none at all, overrules that."""
        lower, upper = self.request.bounds or (None, np.inf)
        return bool(self.request.response.y.min() >= 0) and lower is None and upper is not None

    def record(self) -> Spec:
        """Return the whole."""
        request, y, places = self.request, self.response.y, np.flatnonzero(self.request.kept)
        columns = self.columns | ({} if request.kept.all() else {POSITION: places})
        by_row = {key: Expression(key) for key in (CENSORED, REPEATS) if key in columns}
        shown = request.name
        if self.transform is not IDENTITY:
            columns[UNTRANSFORMED], shown = request.response.y, self.transform.label.format(shown)
        if not request.mean.outliers:
            self.notes.append(note_on_vast_y(y, places, request.family, shown))
        return Spec(
            name=request.name,
            y=y,
            family=self.family,
            link=self.response.link,
            predictors=tuple(self.model.predictors),
            rows=Rows(len(y), columns),
            scalars=self.model.scalars,
            known={**self.model.known, **by_row},
            outliers=OUTLIER if self.noise.has_classes else None,
            transform=self.transform,
            time=request.mean.time,
            closed=request.closed,
            never_negative=self._is_never_negative(),
            owner="gam" if request.mean.trend is None else terms.TREND,
            formula=request.formula,
            dim=request.dim,
            labels=places if request.dim else None,
        )


def _check_size(spec: Spec, draws: int) -> None:
    """Refuse a series whose trace would be too large."""
    recorded = (term for term in spec.terms() if term.record and term.role is not Role.EFFECT)
    curves = sum(len(spec.components[term]) for term in recorded)
    bytes_of_one = limits.BYTES_PER_VALUE * draws * len(spec.y)
    has_latent_series = any(one.role is Role.NOISE for one in spec.components)
    if has_latent_series and bytes_of_one > limits.MAX_TRACE_BYTES:
        raise ValueError(
            f"A latent series of {len(spec.y):,} points is too long to keep for {draws:,} draws. "
            "Ask for fewer `draws`, or do without it: pass noise=[], or leave ar() out."
        )
    if (size := bytes_of_one * curves) > limits.MAX_TRACE_BYTES:
        raise ValueError(
            f"Recording the curve at {len(spec.y):,} points for {draws:,} draws would take "
            f"{size / 2**30:.1f} GiB. Pass record=False; `predict` gives the curve wherever you "
            "want it."
        )


def build(request: Request) -> tuple[Spec, str]:
    """Return the record of a request whose transform is known, and all the notes on its data."""
    builder = _Builder(request)
    builder.free_parameters()
    builder.make_trend()
    builder.add_noise()
    for p, side in request.sides.items():
        builder.add_effects(p, side)
    builder.add_trend_and_seasons()
    builder.add_baseline()
    spec = builder.record()
    _check_size(spec, request.draws)
    return spec, " ".join(dict.fromkeys(filter(None, [*request.notes, *builder.notes])))
