"""Steps or straight pieces for each level of `by`, where a level may sit a change out.

The levels are series that share their knots, as those of `SharedSplines` do: each is a term of its
own, which only its rows read. Their curves are also written on all the knots together, under the
names that any term with levels has. So the results need to know nothing more of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data.design import Rows
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.model.frame import constant
from pymc_auxspline.model.graphs import Tensor
from pymc_auxspline.model.ops import ArrayOp
from pymc_auxspline.model.shared import SharedKnots, series_names
from pymc_auxspline.model.stored import StoredTerm, register
from pymc_auxspline.numerics.curve import evaluate_draws
from pymc_auxspline.numerics.expressions import Table
from pymc_auxspline.numerics.jit import Array, Floats
from pymc_auxspline.numerics.merging import on_all_knots
from pymc_auxspline.numerics.term import Settings
from pymc_auxspline.sampler.chain import Outputs
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.sampler.shared.sharing import Sharing
from pymc_auxspline.sampler.term.spline import Attachment, SplineState
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.shared import LevelsTrace
from pymc_auxspline.traces.term import Posterior

# The usual penalty on the slope makes a slight bend so cheap that a level would join the others'.
# Three levels that each bend once get just their own bends in 85% of data sets with it, and in 97%
# with this.
PENALTY_OF_BENDS = 5e-5


def _merged(
    like: Floats, settings: Floats, domain: Floats, z: Array, gamma: Floats, beta: Floats
) -> Floats:
    """Do what `on_all_knots` does for the levels of one draw, with the levels in place of draws."""
    space = Settings.from_vector(settings).space(domain)
    every, places = np.broadcast_to(z.any(axis=0), z.shape), np.broadcast_to(gamma, z.shape)
    return on_all_knots(space, z, every, places, beta, like.shape[1])


@dataclass(frozen=True, eq=False)
class SharedLevels(SplineTerm):
    """Its `stored` term has a curve for each level, and the prior on the count of all the knots."""

    @classmethod
    def where_possible(cls, term: SplineTerm, given: Mapping[str, Unchecked]) -> SplineTerm:
        """Let the levels of a term sit changes out, unless the `given` arguments rule that out."""
        stored, settings = term.stored, term.stored.term.settings
        is_free = not (settings.own_intervals or settings.periodic or settings.monotone)
        has_levels = stored.grouping is not None and settings.curves > 1
        if not (
            has_levels and settings.degree <= 1 and is_free and stored.term.log_prior[0] > -np.inf
        ):
            return term
        knots = SharedKnots.make(term.name, stored, stored.labels or [], given)
        shared = knots.stored.term
        if settings.degree and not settings.jumps:
            bends = settings._replace(penalty=min(settings.penalty, PENALTY_OF_BENDS))
            shared = replace(shared, settings=bends)
        own = {one.name: getattr(term, one.name) for one in fields(term)}
        return replace(cls(**own), stored=replace(stored, term=shared))

    @cached_property
    def knots(self) -> SharedKnots:
        """What the levels share."""
        term = self.stored.term
        one = replace(term, settings=term.settings._replace(curves=0), loc=np.zeros(()))
        labels = SharedKnots.plain_labels(self.stored.labels or [])
        return SharedKnots(f"{self.name}_shared", StoredTerm(one, self.stored.axis), labels, True)

    @cached_property
    def members(self) -> list[SplineTerm]:
        """The term of each level."""
        stored, shared, found = self.stored, self.knots.stored.term, []
        assert stored.grouping is not None
        room = shared.settings.room(shared.domain, len(shared.sites))
        for row, label in enumerate(series_names(self.knots.labels)):
            term = replace(shared, log_prior=shared.log_prior[: room + 1], loc=stored.term.loc[row])
            c = None if stored.c is None else stored.c[row]
            own = self.knots.member(StoredTerm(term, stored.axis, c=c), row)
            is_its_row = (stored.grouping.values == row).astype(float)
            reading = Attachment((), term.site_of_row[None], is_its_row[None])
            scale = self.scales[row % len(self.scales)]
            name = f"{self.name}[{label}]"
            found.append(SplineTerm(name, own, (scale,), self.x, record=False, attachment=reading))
        return found

    @property
    def parts(self) -> list[str]:
        """The levels' own terms, and their shared knots."""
        return [*(one.name for one in self.members), self.knots.name]

    def states(
        self, parameters: tuple[int, ...], rows: Rows, table: Table
    ) -> dict[str, ComponentState]:
        """Make the state of each level."""
        found = dict[str, ComponentState]()
        for member in self.members:
            found |= member.states(parameters, rows, table)
        return found

    def sharings(self, terms: Mapping[str, SplineState]) -> list[Sharing]:
        """Return what moves the knots of the levels."""
        return [Sharing([terms[one.name] for one in self.members], self.knots.stored.term, True)]

    def _at_rows(self, found: Variables) -> Floats:
        """Return the draws of each row's curve, from those of the levels' variables."""
        values = np.empty((*found.values[f"{self.name}_gamma"].shape[:2], len(self.stored.term.x)))
        for member in self.members:
            term, own = member.stored.term, member.rows_that_read
            for chain, out in enumerate(values):
                z, gamma, beta = (
                    found.values[f"{member.name}_{key}"][chain] for key in ("z", "gamma", "beta")
                )
                beta = beta[:, None] + term.loc
                if not term.settings.intercept:
                    beta -= term.levels(z, gamma, beta - term.loc)[..., None]
                out[:, own] = evaluate_draws(term.space, z, gamma, beta, term.x[own], 0)[:, 0]
        return values

    def variables(self, outputs: Outputs, rows: Rows) -> Variables:
        """Return the variables of each level, those that they share, and those of the whole."""
        name, term = self.name, self.stored.term
        found = Variables(coords=self.stored.constants(name).coords)
        for member in self.members:
            found.update(member.variables(outputs, rows))

        def of_levels(key: str) -> Array:
            return np.stack([found.values[f"{one.name}_{key}"] for one in self.members], axis=2)

        z, gamma = of_levels("z"), found.values[f"{self.members[0].name}_gamma"]
        found.update(self.knots.variables(z, gamma))
        every = z.max(axis=2)
        beta = np.empty((*z.shape[:3], term.size))
        for chain, row in np.ndindex(len(z), len(self.members)):
            own = z[chain, :, row], every[chain], gamma[chain]
            coefficients = found.values[f"{self.members[row].name}_beta"][chain]
            beta[chain, :, row] = on_all_knots(term.space, *own, coefficients, term.size)
        found.add(f"{name}_z", every)
        found.add(f"{name}_gamma", gamma)
        found.add(f"{name}_beta", beta, f"{name}_level", f"{name}_coefficient")
        found.add(f"{name}_n_knots", every.sum(axis=-1))
        if self.stored.c is None:
            found.add(f"{name}_c", of_levels("c"), f"{name}_level")
        if self.record:
            found.add(name, self._at_rows(found), self.dim)
        return found

    def constants(self) -> Variables:
        """Return those of the whole, of the shared knots, and of each level."""
        found = super().constants()
        found.update(self.knots.constants())
        for member in self.members:
            found.update(member.constants())
        return found

    def to_model(self, rows: Rows, scalars: Mapping[str, Tensor]) -> Tensor:
        """Add the levels as `SharedSplines` would, each multiplied by whether a row is its own."""
        model, name, term = pm.modelcontext(None), self.name, self.stored.term
        register(self.stored.constants(name))
        self.knots.add_to_model([one.stored for one in self.members])
        shares = [
            one.to_model(rows, scalars) * constant(one.rows_that_read.astype(float))
            for one in self.members
        ]

        def of_levels(key: str) -> Tensor:
            return pt.stack([model[f"{one.name}_{key}"] for one in self.members])

        z, gamma = model[f"{self.knots.name}_z"], model[f"{self.knots.name}_gamma"]
        like = pt.zeros((len(self.members), term.size), "float64")
        space = map(constant, term.save()[:2])
        beta = ArrayOp(_merged)(like, *space, z, gamma, of_levels("beta"))
        model.add_coord(f"{name}_coefficient", length=term.size)
        pm.Deterministic(f"{name}_z", z.max(axis=0))
        pm.Deterministic(f"{name}_gamma", gamma)
        pm.Deterministic(f"{name}_beta", beta, dims=(f"{name}_level", f"{name}_coefficient"))
        pm.Deterministic(f"{name}_n_knots", z.max(axis=0).sum())
        if self.stored.c is None:
            pm.Deterministic(f"{name}_c", of_levels("c"), dims=f"{name}_level")
        total = sum(shares[1:], shares[0])
        return pm.Deterministic(name, total, dims=self.dim) if self.record else total

    def draws(self, posterior: Posterior) -> LevelsTrace:
        """Return all the curves, from which each level's own knots can be had."""
        trace = posterior.term(self.name, self.transform, self.outside_level, LevelsTrace)
        assert isinstance(trace, LevelsTrace)
        return trace


KIND = SharedLevels
