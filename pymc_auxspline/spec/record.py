"""The record of one response: y, a family, and a predictor for each of the family's parameters.

`fit`, `detect` and `gam` make one, and a model written by hand is read into one. The engine samples
it, `to_model` writes it as a PyMC model, and a trace saves it for the results to read.
"""

import collections
import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_auxspline.components import KINDS
from pymc_auxspline.components.base import Component, Predictor, Role
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data.closed import Closed, Closure
from pymc_auxspline.data.design import Formula, Rows, Saved
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.base import Family, sides_and_repeats
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.numerics.expressions import Expression
from pymc_auxspline.numerics.jit import Array, Ints, Numbers
from pymc_auxspline.numerics.links import IDENTITY, LINKS, Link, link_named
from pymc_auxspline.numerics.term import FORMAT_VERSION
from pymc_auxspline.traces.draws import SAMPLE
from pymc_auxspline.traces.making import Variables
from pymc_auxspline.traces.term import refuse_later_format

# The column that holds the log of the Jacobian, if the response of a formula is a transform.
JACOBIAN = "log_jacobian"
# The column that holds each row's place in the caller's data, if some rows were left out.
POSITION = "position"
# The column that holds y in the caller's units, if the model is for a transform of it.
UNTRANSFORMED = "y"


@dataclass(frozen=True, eq=False)
class Spec:
    """The model for one observed variable."""

    name: str  # of the observed variable
    y: Array  # On the scale of the transform.
    family: Family
    link: Link  # of the first parameter
    predictors: tuple[Predictor, ...]
    rows: Rows  # The columns that the components, the offsets and `known` read.
    scalars: tuple[Scalar, ...] = ()  # Besides the components' own.
    known: Mapping[str, Expression] = field(default_factory=dict)  # What the family takes as given.
    outliers: str | None = None  # The name of the variable that says which rows are outliers.
    transform: Link = IDENTITY

    # The rest has no bearing on the density of the rows.
    time: str | None = None  # The key of the column along which it can be continued.
    closed: Closed | None = None  # The times at which y is zero for certain.
    never_negative: bool = False  # Its forecasts are held at zero or above.
    owner: str = ""  # What the names of its own constants start with.
    formula: Formula | None = None  # None for a model that was written by hand.
    dim: str | None = None  # The dimension of the rows, and their labels.
    labels: Ints | None = None

    @cached_property
    def components(self) -> dict[Component, tuple[int, ...]]:
        """Each component, and the parameters that it is added to. Those of the first come last."""
        return {
            component: tuple(
                p for p, one in enumerate(self.predictors) if component in one.components
            )
            for predictor in reversed(self.predictors)
            for component in predictor.components
        }

    @property
    def all_scalars(self) -> tuple[Scalar, ...]:
        """Its own scalars, and then those of the components."""
        return (*self.scalars, *(scalar for one in self.components for scalar in one.scalars))

    @property
    def trend(self) -> str | None:
        """The name of the term that is the mean of y through the link, but for any other parts."""
        alone = (one for one, parameters in self.components.items() if parameters == (0,))
        return next((one.name for one in alone if one.role in (Role.CURVE, Role.TREND)), None)

    @property
    def seeks_changes(self) -> bool:
        """Whether it has the trend of `detect`."""
        return any(one.role is Role.TREND for one in self.components)

    @property
    def function(self) -> str | None:
        """The one-call function that asked for it, if one did."""
        return None if self.formula is None else self.formula.function

    def replacing(self, others: Mapping[Component, Component | None]) -> "Spec":
        """Return the same with others in place of some components, or with those left out."""
        predictors = []
        for predictor in self.predictors:
            kept = filter(None, (others.get(one, one) for one in predictor.components))
            predictors.append(dataclasses.replace(predictor, components=tuple(kept)))
        return dataclasses.replace(self, predictors=tuple(predictors))

    def clashing_names(self) -> set[str]:
        """Return the names that two variables or dimensions share, or two rows of `effects`."""
        constants = self.all_constants()
        scalars = [one.name for one in self.all_scalars]
        names = [*SAMPLE, self.name, *constants.values, *constants.coords, *scalars]
        names += [name for one in self.components for name in one.names()]
        names += filter(None, [self.outliers])
        reported = (one.reported().values() for one in self.components)
        rows = [label for each in reported for labels in each for label in labels]
        rows += [one.name for one in self.terms()] + [one.name for one in self.scalars]
        counts = (collections.Counter(names), collections.Counter(rows))
        return {name for one in counts for name, count in one.items() if count > 1}

    def check_names(self) -> None:
        """Refuse a column whose coefficient would take the name of another variable."""
        for name in sorted(self.clashing_names()):
            raise ValueError(
                f"Variable name {name} already exists. Rename the column of that name."
            )

    def terms(self, *parameters: int) -> list[SplineTerm]:
        """Return the spline terms of some parameters, or of all."""
        chosen = [one for p, one in enumerate(self.predictors) if p in parameters or not parameters]
        found = (part for one in chosen for part in one.components if isinstance(part, SplineTerm))
        return list(dict.fromkeys(found))

    def known_at(self, rows: Rows) -> dict[str, Array]:
        """Return what the family takes as given, as far as some rows have it."""
        return {
            key: np.asarray(value.evaluate(rows.values.__getitem__))
            for key, value in self.known.items()
            if value.names <= rows.values.keys()
        }

    def densities(self) -> Numbers:
        """Return how many densities each row's likelihood holds, and so how many Jacobians."""
        sides, repeats = sides_and_repeats(self.known_at(self.rows))
        return repeats * (sides == 0.0)

    def _own_columns(self) -> list[str]:
        """Name the columns that no component saves, and all that a formula has numbered."""
        held = {key for one in self.components for key in one.columns()}
        held -= self.formula.covariates.keys() if self.formula else set()
        return [key for key in self.rows.values if key not in held]

    def save(self) -> str:
        """Return all of it but its arrays, as JSON."""
        predictors = [
            [one.number.save(), one.offset.save(), [part.name for part in one.components]]
            for one in self.predictors
        ]
        saved = {
            "format": FORMAT_VERSION,
            **{key: getattr(self, key) for key in _PLAIN},
            "family": self.family.name,
            "settings": self.family.settings,
            "link": self.link.name,
            "transform": self.transform.name,
            "components": {one.name: [one.kind, one.save()] for one in self.components},
            "predictors": predictors,
            "scalars": [scalar.save() for scalar in self.scalars],
            "known": {key: value.save() for key, value in self.known.items()},
            "columns": self._own_columns(),
            "formula": self.formula and dataclasses.asdict(self.formula),
            "closures": self.closed and self.closed.closures,
            "never_negative": self.never_negative,
        }
        return json.dumps(saved, separators=(",", ":"))

    def blank(self) -> Variables:
        """Return a group with no variables, which knows the labels of the rows."""
        return Variables(coords={self.dim: np.asarray(self.labels)} if self.dim else {})

    def all_constants(self) -> Variables:
        """Return the constant data of the components and of the record."""
        found = Variables()
        for one in self.components:
            found.update(one.constants())
        found.update(self.constants())
        return found

    def constants(self) -> Variables:
        """Return the constant data that hold the record, besides the components' own."""
        found, owner = Variables(), self.owner
        found.add_text(f"{owner}_record", **{f"{owner}_model": self.save()})
        asked_for = {f"{owner}_family": self.family.variant_of or self.family.name}
        found.add_text(f"{owner}_likelihood", **asked_for, **{f"{owner}_link": self.link.name})
        if self.function == "gam":
            assert self.formula is not None
            design = json.dumps(dataclasses.asdict(self.formula))
            found.add_text(f"{owner}_formula", **{f"{owner}_design": design})
        for key in self._own_columns():
            found.add(f"{owner}_{key}", self.rows.values[key])
        if self.closed is not None:
            found.add(f"{owner}_closed_x", self.closed.x)
            found.add(f"{owner}_closed_rows", self.closed.places)
        for key, value in self._marks().items():
            found.add(f"{owner}_{key}", value)
        return found

    def _marks(self) -> dict[str, float]:
        """Return the numbers that `docs/limits.md` promises among the constants. None is read."""
        numbers = {key: float(one.head) for key, one in self.known.items() if one.is_number}
        floor, weights = numbers.pop("floor", 0.0), self.rows.values.get("weights", np.ones(1))
        marks = numbers | ({"added_floor": floor} if floor else {})
        if any(term.outside_level.names and term.role is Role.SPREAD for term in self.terms()):
            marks["least_sigma"] = floor * float(np.sqrt(weights.mean()))
        flags = {"detected": self.function == "detect", "logged": self.transform.multiplies}
        return marks | {key: 1 for key, holds in flags.items() if holds}

    @classmethod
    def load(cls, saved: Saved, constants: xr.Dataset, observed: xr.Dataset) -> "Spec":
        """Undo `save` and `constants`, given the parsed JSON."""
        refuse_later_format(saved["format"])
        owner, y = saved["owner"], observed[saved["name"]]
        components = {
            name: KINDS[kind].load(name, own, constants)
            for name, (kind, own) in saved["components"].items()
        }
        predictors = tuple(
            Predictor(
                Expression.load(number),
                Expression.load(offset),
                tuple(map(components.__getitem__, names)),
            )
            for number, offset, names in saved["predictors"]
        )
        columns = {
            key: values for one in components.values() for key, values in one.columns().items()
        }
        columns |= {key: constants[f"{owner}_{key}"].values for key in saved["columns"]}
        family, transform = FAMILIES[saved["family"]], link_named(saved["transform"])
        closed = None
        if closures := [Closure(*one) for one in saved.get("closures") or ()]:
            x, places = (constants[f"{owner}_closed_{key}"].values for key in ("x", "rows"))
            closed = Closed(closures, x, places)
        return cls(
            closed=closed,
            never_negative=saved.get("never_negative", False),
            y=transform.apply(columns.get(UNTRANSFORMED, y.values)),
            link=LINKS[saved["link"]],
            transform=transform,
            family=type(family)(**saved["settings"]) if saved.get("settings") else family,
            predictors=predictors,
            rows=Rows(y.size, columns),
            scalars=tuple(map(Scalar.load, saved["scalars"])),
            known={key: Expression.load(value) for key, value in saved["known"].items()},
            formula=saved["formula"] and Formula.load(saved["formula"]),
            labels=y[y.dims[0]].values if saved["dim"] else None,
            **{key: saved[key] for key in _PLAIN},
        )


_PLAIN = ("name", "outliers", "time", "owner", "dim")
