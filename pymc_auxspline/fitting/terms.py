"""The terms of a formula as components, with their default priors."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_auxspline.components.base import Component, Predictor
from pymc_auxspline.components.group import Group
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.components.surface import SurfaceTerm
from pymc_auxspline.data import inputs
from pymc_auxspline.data.design import Part
from pymc_auxspline.data.expansion import Expander, Pair, Smooth, Terms
from pymc_auxspline.data.pairs import check_plane
from pymc_auxspline.fitting.covariates import WIDTH, plain_terms
from pymc_auxspline.model.groups import read_grouping
from pymc_auxspline.model.options import Options, per_curve
from pymc_auxspline.model.spline import check_recordable
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.model.surface import StoredSurface
from pymc_auxspline.numerics.expressions import ZERO, Expression, expression

# `gam` records the curves while that takes no more than this many values in a draw.
RECORDED = 10_000
_ARGUMENTS = {field.name for field in dataclasses.fields(Options)} - {"curves", "loc"} | {
    "pooled",
    "scale",
    "record",
}
_OF_A_SURFACE = ("max_knots", "record", "scale", "select")


class Builder:
    """Turns the terms of a formula into components, with the default priors."""

    def __init__(self, expander: Expander, terms: Iterable[Terms]) -> None:
        self.expander, self.variables, self.rows = expander, expander.variables, expander.rows
        smooths = sum(len(one.smooths) + 3 * len(one.surfaces) for one in terms)
        self.record = self.rows.size * smooths <= RECORDED

    def _smooth(self, smooth: Smooth, scale: Expression) -> SplineTerm:
        given, x = dict(smooth.options), self.rows.values[smooth.x]
        for key in given.keys() - _ARGUMENTS:
            raise ValueError(
                f"{key} is not one of its arguments, which are by, {', '.join(sorted(_ARGUMENTS))}."
            )
        by = None if smooth.by is None else self.rows.values[smooth.by]
        names = smooth.by and self.variables[smooth.by].levels
        column = pd.Categorical.from_codes(by, names) if names else by
        grouping = read_grouping(
            column, given.pop("pooled", False), len(x), None, given.get("monotone")
        )
        multiplies = by is not None and not names
        own_scale = given.pop("scale", None)
        record = bool(given.pop("record", self.record))
        options = Options(**{"intercept": multiplies, "select": "c" not in given, **given})
        stored = StoredTerm.make(x, inputs.Axis(self.variables[smooth.x].zone), options, grouping)
        check_recordable(stored.term, record and not grouping)
        scales = [scale if by is None or names else scale / np.sqrt(np.mean(by**2))]
        if own_scale is not None:
            values = per_curve(own_scale, "scale", stored.term.settings.curves, True)
            scales = list(map(expression, values.flat))
        return SplineTerm(smooth.name, stored, tuple(scales), smooth.x, smooth.by or "by", record)

    def _surface(self, pair: Pair, scale: Expression) -> SurfaceTerm:
        given = {"select": True, "record": self.record, **pair.options}
        for key in given.keys() - _OF_A_SURFACE:
            raise ValueError(f"{key} is not one of its arguments: {', '.join(_OF_A_SURFACE)}.")
        if "scale" in given:
            scale = expression(inputs.number(given.pop("scale"), "scale", positive=True))
        axes = {self.variables[key].text: inputs.Axis(self.variables[key].zone) for key in pair.x}
        x = np.column_stack([self.rows.values[key] for key in pair.x])
        record = given.pop("record")
        check_plane(x, [self.variables[key].text for key in pair.x])
        stored = StoredSurface.make(x, axes, margins=pair.whole, **given)
        return SurfaceTerm(pair.name, stored, scale, pair.x, bool(record))

    def _group(self, part: Part, unit: float) -> Group:
        names = [
            [
                (self.variables[key].levels or [])[i]
                for key, i in zip(part.factors, group, strict=True)
            ]
            for group in part.groups
        ]
        labels = [one[0] if len(one) == 1 else ":".join(map(str, one)) for one in names]
        size = np.sqrt(np.mean(part.matrix(self.rows) ** 2))
        return Group(part.variable, part, labels, float(WIDTH * unit / size))

    def add(
        self, predictor: Predictor, terms: Terms, loc: float, unit: float, scale: Expression
    ) -> Predictor:
        """Add one side of a formula to a predictor, whose level is about `loc`."""
        plain = [one for one in terms.parts if not one.factors]
        found: list[Component] = [*plain_terms(plain, self.expander, loc, unit)]
        found += [self._group(part, unit) for part in terms.parts if part.factors]
        with_knots: list[Smooth | Pair] = [*terms.smooths, *terms.surfaces]
        for term in with_knots:
            try:
                found.append(
                    self._smooth(term, scale)
                    if isinstance(term, Smooth)
                    else self._surface(term, scale)
                )
            except ValueError as error:
                raise ValueError(f"In the term {term.name}: {error}") from None
        return predictor.plus(*found, offset=sum(map(Expression, terms.offsets), ZERO))
