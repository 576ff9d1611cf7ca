"""Reading a trace back into components and a model. All that must be guessed is guessed here.

A one-call function saves its whole record. A step saves as much of a hand-written model as it can
describe, and an older release saved less. Whatever terms a record leaves out are found by name.
"""

import contextlib
import json
from functools import cached_property
from typing import cast

import numpy as np
import xarray as xr

from pymc_auxspline.compat import Inference
from pymc_auxspline.components import KINDS
from pymc_auxspline.components.base import Component, Role
from pymc_auxspline.components.mapped import ROW
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.components.surface import SurfaceTerm
from pymc_auxspline.components.views import View
from pymc_auxspline.data.design import Saved
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.model.surface import StoredSurface
from pymc_auxspline.numerics.autoregression import LEAST_SPIKE
from pymc_auxspline.numerics.expressions import ONE
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.results import older_formats
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.traces import names
from pymc_auxspline.traces.draws import OUTLIER_MARK, SPIKE_MARK, draws_of, group, ordered_group
from pymc_auxspline.traces.notes import Notes, read_notes
from pymc_auxspline.traces.ordering import by_labels
from pymc_auxspline.traces.shared import shared_names
from pymc_auxspline.traces.surface import SurfaceTrace
from pymc_auxspline.traces.term import Posterior, Trace, format_version, read_text

# The scalars that tables show, by the names that the families have for their later parameters.
NUISANCE = tuple(
    dict.fromkeys(one.name for family in FAMILIES.values() for one in family.parameters[1:])
)


def _noted_spec(notes: Notes, constants: xr.Dataset, observed: xr.Dataset) -> Spec | None:
    """Return the record in a step's notes, unless some rows of y have been left out."""
    arrays = {key: (f"{key}_entry", values) for key, values in notes.arrays.items()}
    spec = Spec.load(
        older_formats.upgraded(notes.record, constants), constants.assign(arrays), observed
    )
    return spec if len(spec.rows.values[ROW]) == len(spec.y) else None


class Result:
    """One response of a trace: its draws, its components and, if the trace holds it, its model."""

    def __init__(self, idata: Inference, aliases: dict[str | None, str] | None = None) -> None:
        """Read nothing yet. `aliases` gives the term that each of some other names stands for."""
        self.posterior = Posterior(idata)
        self.idata, self.constants = self.posterior.idata, self.posterior.constants
        self.aliases = aliases or {}

    @cached_property
    def _spline_names(self) -> list[str]:
        return names.spline_names(self.constants)

    @cached_property
    def _is_older(self) -> bool:
        """Whether the trace is from before there were records."""
        return all(format_version(self.constants, name) < 3 for name in self._spline_names)

    @cached_property
    def _called(self) -> list[Saved]:
        """The record of a one-call function, if there is one."""
        owners = [owner for owner in ("gam", "f") if f"{owner}_record" in self.constants]
        saved = (json.loads(str(read_text(self.constants, f"{one}_model"))) for one in owners)
        return [older_formats.upgraded(one, self.constants) for one in saved]

    @cached_property
    def _reported(self) -> list[Saved]:
        """The records that the default step's engines reported with their draws."""
        statistics, records = draws_of(self.idata, "sample_stats"), []
        for key in (f"{name}_record" for name in self._spline_names):
            # There may be none, or a step that was used again on other data had too little room.
            with contextlib.suppress(KeyError, IndexError, TypeError, json.JSONDecodeError):
                records.append(json.loads(statistics[key].values.flat[0]))
        return [older_formats.upgraded(one, self.constants) for one in records]

    @cached_property
    def notes(self) -> Notes | None:
        """What a step noted of a hand-written model."""
        return read_notes(self.idata)

    def _read_spec(self) -> Spec | None:
        observed = ordered_group(self.idata, "observed_data")
        if not len(observed) or not len(group(self.idata, "posterior")):
            return None
        records, notes = self._called or self._reported, self.notes
        if records and "family" in records[0] and records[0]["name"] in observed:
            if (
                dim := records[0]["dim"]
            ) in observed.indexes:  # Its labels count the caller's rows.
                observed = observed.sortby(dim)
            spec = Spec.load(records[0], self.constants, observed)
            is_a_part = len(observed) > 1 or len(spec.terms()) < len(self._spline_names)
            return None if is_a_part and not self._called else spec
        if notes and notes.record and notes.record["name"] in observed:
            return _noted_spec(notes, self.constants, observed)
        if not records and self._is_older:
            return older_formats.read_spec(self.posterior, observed)
        return None

    @cached_property
    def model(self) -> Fitted | None:
        """The model for y with its draws, or None if the trace does not hold all of it."""
        if (spec := self._read_spec()) is None:
            return None
        labels = {dim: own for one in spec.components for dim, own in one.coordinates().items()}
        labels |= {spec.dim: np.asarray(spec.labels).tolist()} if spec.dim else {}
        draws = by_labels(self.posterior.posterior, labels)
        if draws is None or any(len(term.stored.term.x) != len(spec.y) for term in spec.terms()):
            return None  # Some levels or some rows have been left out.
        self.posterior.posterior = draws
        fitted = Fitted(spec, self.posterior)
        return fitted if fitted.is_complete() else None

    def need_model(self, what: str) -> Fitted:
        """Return the model for y, or say that the trace lacks it."""
        if self.model is None:
            raise ValueError(
                f"{what} needs the model for y, which this trace does not hold. It serves `fit`, "
                "`detect`, `gam`, and models that add up terms, slopes, groups and offsets under "
                "one known likelihood. Any other part of that sum must be a pm.Deterministic. "
                "Otherwise use pm.sample_posterior_predictive. If you have picked out some "
                "variables, levels or rows, pass the whole trace."
            )
        return self.model

    def _spline(self, name: str) -> SplineTerm:
        """Return a spline as its record has it, or else as its own constants do."""
        for record in self._called:
            if name in record["components"]:
                kind, saved = record["components"][name]
                return cast(SplineTerm, KINDS[kind].load(name, saved, self.constants))
        older = self.model.spec.terms() if self._is_older and self.model else []
        recorded = next((term for term in older if term.name == name), None)
        return recorded or SplineTerm(name, StoredTerm.load(self.constants, name), (ONE,))

    @cached_property
    def splines(self) -> dict[str, SplineTerm]:
        """The splines that are no part of a surface. Steps about a sigma come last."""
        terms = list(map(self._spline, names.term_names(self.constants)))
        wholes = {part: term for term in terms for part in term.parts}
        found = dict.fromkeys(wholes.get(term.name, term) for term in terms if not term.parts)
        return {
            one.name: one for one in sorted(found, key=lambda one: bool(one.outside_level.names))
        }

    @cached_property
    def shared_names(self) -> list[str]:
        """The knots that several responses share."""
        found = shared_names(self.constants)
        parts = (
            {part for term in self.splines.values() for part in term.parts}
            if found and self._called
            else ()
        )
        return [name for name in found if name not in parts]

    @cached_property
    def surfaces(self) -> dict[str, SurfaceTerm]:
        """The surfaces."""
        return {
            name: SurfaceTerm(name, StoredSurface.load(self.constants, name), ONE)
            for name in names.surface_names(self.constants)
        }

    @cached_property
    def components(self) -> list[Component]:
        """All that the trace is known to hold, in the order in which they are shown."""
        with_knots = self.splines | self.surfaces
        predictors = self.model.spec.predictors if self.model else ()
        others = (one for each in predictors for one in each.components)
        if not (with_knots or self.model):
            self._refuse(None)
        return [*with_knots.values(), *(one for one in others if one.name not in with_knots)]

    def view(self, component: Component) -> View:
        """Return what a component needs to describe itself."""
        return self.model.view(component) if self.model else View(self.posterior)

    @cached_property
    def scalars(self) -> list[str]:
        """The scalars that tables show. A column that is named like one of them is none."""
        columns = {one.name for one in self.model.spec.components} if self.model else set()
        draws = self.posterior.posterior
        found = (name for name in NUISANCE if name in draws and name not in columns)
        return [name for name in found if draws[name].ndim == 2]

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        """The draws of those scalars, and of any numbers that the family shows."""
        found = {name: self.posterior.variable(name) for name in self.scalars}
        for p in self.model.spec.family.shown if self.model else ():
            assert self.model is not None
            draws = self.model.spec.predictors[p].number.evaluate(self.posterior.variable)
            found[self.model.spec.family.parameters[p].name] = draws + np.zeros(len(self.posterior))
        return found

    @cached_property
    def other_variables(self) -> list[str]:
        """The free variables that belong to no spline or surface, as far as those are known."""
        found = self.notes.variables if self.notes else list(self.scalars)
        if self.model is not None and self.notes is None:
            found += [one.name for one in self.model.spec.components]
            found += [one.name for one in self.model.spec.all_scalars]
        own = {name for one in (self.splines | self.surfaces).values() for name in one.names()}
        return [name for name in found if name in self.posterior.posterior and name not in own]

    @cached_property
    def outliers(self) -> dict[str, float]:
        """The variables that say which rows are outliers, with what an outlier's value exceeds."""
        draws = self.posterior.posterior
        if self._is_older and not self._called:
            return dict.fromkeys(older_formats.outlier_names(draws), 0.0)
        marks = {OUTLIER_MARK: 0.0, SPIKE_MARK: LEAST_SPIKE}
        each = ((name, mark) for name in sorted(map(str, draws)) for mark in marks)
        return {name: marks[mark] for name, mark in each if name + mark in self.constants}

    def is_one_of_several(self, trace: Trace) -> bool:
        """Tell whether a term has others added to it, in a model whose record was not saved."""
        partial = any(trace.name in record.get("partial", ()) for record in self._reported)
        return partial or older_formats.is_one_of_several(trace)

    def _refuse(self, name: object) -> None:
        known = [*self.splines, *self.surfaces]
        remedy = f"Give one of {', '.join(map(repr, known))}."
        if not known:
            remedy = "It has none: pass all that pm.sample returned, with its constant_data."
        if not isinstance(name, str | None):
            raise ValueError(f"The second argument is the term's name. {remedy} Pass places as x=.")
        raise ValueError(f"name={name!r} is not a spline term of this trace. {remedy}")

    def component(self, name: object) -> SplineTerm | SurfaceTerm:
        """Return a term by its name. With none, it is the only one, or else the one named "f"."""
        margins = {one.name: one for each in self.surfaces.values() for one in each.margins}
        known = self.splines | self.surfaces
        if isinstance(name, str | None):
            name = self.aliases.get(name, name)
        if name is None:
            alone = list(self.splines or self.surfaces)
            name = "f" if "f" in known else alone[0] if len(alone) == 1 else None
        if not isinstance(name, str) or name not in known | margins:
            self._refuse(name)
        return (known | margins)[str(name)]

    def term(self, name: object) -> Trace | SurfaceTrace:
        """Return the draws of a spline or of a surface."""
        return self.component(name).draws(self.posterior)

    def curve(self, name: object) -> Trace:
        """Return the draws of a spline."""
        component = self.component(name)
        if not isinstance(component, SplineTerm):
            raise ValueError(
                f"{component.name!r} is a surface, and this is for curves. Use `plot_effects`, "
                "`effects`, `predict`, `estimate`, `knots` or `knot_count`."
            )
        return component.draws(self.posterior)

    def curves(self) -> list[Trace]:
        """Return the draws of all the splines."""
        return [one.draws(self.posterior) for one in self.splines.values()]

    def seeks_changes(self, trace: Trace) -> bool:
        """Tell whether a curve is the trend of `detect`, or a `trend(t)`."""
        return trace.name in self.splines and self.splines[trace.name].role is Role.TREND
