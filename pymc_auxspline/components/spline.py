"""The component for a spline with free knots, and for the departures of its pooled levels.

The spline is the f(x) of the paper's equation 2, with the priors of its equations 4 and 5.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import sparse

from pymc_auxspline.components.base import (
    CHECKED_POINTS,
    SIZE_DRAWS,
    SIZE_ROWS,
    Component,
    Role,
    spread_evenly,
)
from pymc_auxspline.components.views import CurvePanel, Effect, Panel, View
from pymc_auxspline.data.design import Rows, Saved
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.intervals import find_start
from pymc_auxspline.model.scalars import POSITIVE, Scalar, to_tensor
from pymc_auxspline.model.spline import add_term
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics import departures
from pymc_auxspline.numerics.expressions import ZERO, Expression, Table
from pymc_auxspline.numerics.jit import Array, Floats, Numbers
from pymc_auxspline.numerics.links import IDENTITY, Link, link_named
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.knots.state import Draw
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.sampler.term.spline import Attachment, SplineState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import Posterior, Trace

# Each of several curves is checked for convergence at this many points at the least.
FEWEST_POINTS = 8


@dataclass(frozen=True, eq=False)
class SplineTerm(Component):
    """What `Spline` adds to a model."""

    stored: StoredTerm
    scales: tuple[Expression, ...]  # One for all the curves, or one for each.
    x: str = "x"  # The keys of its columns.
    by: str = "by"
    record: bool = True
    dim: str | None = None  # of the rows
    # How a model written by hand reads the curves, if that is not once in each of the term's rows.
    attachment: Attachment | None = None
    is_margin: bool = False  # It is one of the two splines of a surface.
    # It is reported with this function of the scalars added, and then with this transform undone.
    outside_level: Expression = ZERO
    transform: Link = IDENTITY

    @property
    def parameters(self) -> tuple[int, ...] | None:
        """The parameters that a model written by hand gives its curves to."""
        return None if self.attachment is None else self.attachment.parameters or None

    @property
    def parts(self) -> list[str]:
        """The names of any other terms and knots in a trace that are only parts of it."""
        return []

    @property
    def rows_that_read(self) -> Array:
        """Which rows it adds anything to."""
        return np.asarray(self._attachment.multiplier[0] != 0.0)

    @property
    def reads(self) -> set[str]:
        """Its x, and any `by`."""
        return {self.x} if self.stored.grouping is None else {self.x, self.by}

    @property
    def groups(self) -> list[str]:
        """Its `by`, if the levels are pooled."""
        return [self.by] * self.stored.pooled

    def without_groups(self) -> Self:
        """Leave the common curve of pooled levels."""
        return (
            replace(self, stored=replace(self.stored, grouping=None))
            if self.stored.pooled
            else self
        )

    @property
    def saved_as(self) -> str:
        """The coefficients."""
        return f"{self.name}_beta"

    @property
    def is_plain(self) -> bool:
        """Whether it is one curve, of which each row of y reads its own row."""
        term, (_, reads, multiplier) = self.stored.term, self._attachment
        own_rows = term.curves == 1 and np.array_equal(reads, term.site_of_row[None])
        return own_rows and not self.stored.pooled and bool((multiplier == 1.0).all())

    @property
    def _pooled_kinds(self) -> list[str]:
        if not self.stored.pooled:
            return []
        return list(departures.shapes(np.empty(0), self.stored.term.settings.periodic))

    @property
    def scalars(self) -> tuple[Scalar, ...]:
        """The sd of each kind of departure, if the levels are pooled."""
        names = (f"{self.name}_{kind}_sd" for kind in self._pooled_kinds)
        return tuple(Scalar(name, "HalfCauchy", self.scales, POSITIVE) for name in names)

    @cached_property
    def _attachment(self) -> Attachment:
        if self.attachment is not None:
            return self.attachment
        term, grouping = self.stored.term, self.stored.grouping
        curve = np.arange(term.curves)[:, None]
        multiplier = np.ones((1, len(term.x)))
        if grouping is not None and grouping.levels is None:
            multiplier = multiplier * grouping.values
        elif grouping is not None and not grouping.pooled:
            curve = grouping.values[None]
        reads = term.site_of_row + len(term.sites) * curve
        return Attachment((), reads, np.broadcast_to(multiplier, reads.shape))

    @cached_property
    def _first(self) -> Draw:
        term, c = self.stored.term, self.stored.c
        c = np.full(term.curves, float(len(term.x))) if c is None else np.ravel(c)
        return Draw(*find_start(term), np.zeros((term.curves, term.size)), c)

    def _departure_designs(self) -> Iterator[tuple[str, sparse.csr_array]]:
        """Yield the name and the design of each kind of departure."""
        term, grouping = self.stored.term, self.stored.grouping
        v = (term.x - term.domain[0]) / (term.domain[1] - term.domain[0])
        for kind in self._pooled_kinds:
            assert grouping is not None and grouping.levels is not None
            basis = departures.shapes(v, term.settings.periodic)[kind]
            rows, size = basis.shape
            columns = grouping.values[:, None] * size + np.arange(size)
            entries = basis.ravel(), columns.ravel(), size * np.arange(rows + 1)
            shape = (rows, len(grouping.levels) * size)
            yield f"{self.name}_by_{kind}", sparse.csr_array(entries, shape)

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make the term's state, and a block of normal coefficients for each kind of departure."""
        term = self.stored.term
        attachment = self._attachment._replace(parameters=self.parameters or parameters)
        scales = self.scales * (term.curves // len(self.scales))
        state = SplineState(term, attachment, table, scales, self._first, self.record)
        state.is_margin, state.is_shared = self.is_margin, self.stored.member is not None
        found: dict[str, ComponentState] = {self.name: state}
        for (name, design), sd in zip(self._departure_designs(), self.scalars, strict=True):
            found[name] = LinearState(parameters[0], design, table, ZERO, sd.value)
        return found

    def offset(self, rows: Rows) -> Numbers:
        """Return `loc`, as each row reads it."""
        term, (_, reads, multiplier) = self.stored.term, self._attachment
        return np.asarray(term.loc.ravel()[reads // len(term.sites)] * multiplier)

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return z, gamma, beta, c and the count; any departures; and the curve, if recorded."""
        name, own, stored = self.name, outputs[self.name], self.stored
        found = Variables(coords=stored.constants(name).coords)
        curves = stored.curve_dim(name)
        found.add(f"{name}_z", own["z_draws"])
        found.add(f"{name}_gamma", own["gamma_draws"])
        if curves is None:
            found.add(f"{name}_beta", own["beta_draws"][:, :, 0])
        else:
            found.add(f"{name}_beta", own["beta_draws"], curves, f"{name}_coefficient")
        if stored.c is None:
            found.add(f"{name}_c", own["c_draws"] if curves else own["c_draws"][..., 0], curves)
        found.add(f"{name}_n_knots", own["z_draws"].sum(axis=-1))
        share = own.get("share_draws")
        if share is not None:
            share += self.offset(rows)
        for (key, design), kind in zip(self._departure_designs(), self._pooled_kinds, strict=True):
            draws = outputs[key]["draws"]
            sizes = draws.reshape(*draws.shape[:2], len(found.coords[f"{name}_level"]), -1)
            found.add(key, sizes, f"{name}_level", f"{name}_{kind}_shape")
            if share is not None:
                for chain, flat in enumerate(draws):
                    share[chain, :, 0] += flat @ design.T
        if share is not None and stored.grouping is None and curves is not None:
            found.add(name, share, curves, self.dim or f"{name}_row")
        elif share is not None:
            found.add(name, share[:, :, 0], self.dim)
        return found

    def constants(self) -> Variables:
        """Return the term's settings, its prior and its training data."""
        return self.stored.constants(self.name)

    def columns(self) -> dict[str, Floats]:
        """Return x, and any `by`."""
        grouping, instants = self.stored.grouping, self.stored.instants
        x = self.stored.term.x if instants is None else instants
        return {self.x: x} | ({} if grouping is None else {self.by: grouping.values})

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add the term, as `Spline` does."""
        scales = [to_tensor(scale, scalars) for scale in self.scales]
        scale = pt.stack(scales) if len(scales) > 1 else scales[0]
        return add_term(self.name, self.stored, scale, self.record, self.dim)

    def draws(self, posterior: Posterior) -> Trace:
        """Return its knots and its curves."""
        return posterior.term(self.name, self.transform, self.outside_level)

    def checked(self, view: View) -> dict[str, Floats]:
        """Return the curves at a few places. The entries of beta change meaning between draws."""
        trace = self.draws(view.posterior)
        places = trace.sites(max(CHECKED_POINTS // len(trace.loc), FEWEST_POINTS))
        return {self.name: trace.common(places)}

    def effects(self, view: View, prob: float) -> dict[str, Effect]:
        """Return the probabilities of an effect and of a bend, the count, and the size."""
        trace = self.draws(view.posterior)
        effect, curved = trace.how_plain()
        multiplies = trace.by is not None and trace.levels is None and trace.settings.intercept
        rows = spread_evenly(len(trace.x), SIZE_ROWS)
        by = None if trace.by is None else trace.by[rows]
        values = self.transform.invert(trace.thinned(SIZE_DRAWS).at_rows(trace.x[rows], by))
        row = {
            "p_effect": float(np.mean(effect | multiplies | trace.pooled)),
            "p_curved": float(curved.mean()),
            "knots": float(trace.count.mean()),
            "size": float(values.std(axis=1).mean()),
        }
        return {self.name: row}

    def panels(self, view: View) -> list[Panel]:
        """Return its curves."""
        return [CurvePanel(self.name, self.draws(view.posterior))]

    def predict(self, posterior: Posterior, rows: Rows, rng: np.random.Generator | None) -> Floats:
        """Evaluate the curves."""
        trace = self.draws(posterior)
        x = trace.on_clock(rows.values[self.x])
        if trace.levels is None and trace.width > 1:
            return trace.curves(x)
        if trace.pooled and self.stored.grouping is None:
            return trace.common(x)[:, 0]
        values = trace.at_rows(x, None if trace.by is None else rows.values.get(self.by), rng)
        values -= np.reshape(trace.outside_level, (-1, 1))
        return values

    def names(self) -> list[str]:
        """Return the names of the curve and of its variables."""
        parts = ["z", "gamma", "beta", "n_knots"]
        if self.stored.c is None:
            parts.append("c")
        return [self.name, *(f"{self.name}_{part}" for part in parts)]

    def save(self) -> dict[str, Saved]:
        """Return what its constants lack."""
        scales = [scale.save() for scale in self.scales]
        return {
            "scales": scales,
            "x": self.x,
            "by": self.by,
            "record": self.record,
            "dim": self.dim,
            "role": self.role,
            "outside_level": self.outside_level.save(),
            "transform": self.transform.name,
        }

    @classmethod
    def load(cls, name: str, saved: Mapping[str, Saved], constants: xr.Dataset) -> Self:
        """Undo `save`."""
        scales = tuple(map(Expression.load, saved["scales"]))
        stored = StoredTerm.load(constants, name)
        return cls(
            name,
            stored,
            scales,
            saved["x"],
            saved["by"],
            saved["record"],
            saved["dim"],
            role=Role(saved["role"]),
            outside_level=Expression.load(saved["outside_level"]),
            transform=link_named(saved["transform"]),
        )


KIND = SplineTerm
