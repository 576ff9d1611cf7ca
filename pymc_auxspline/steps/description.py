"""Describing a hand-written model for the results: one likelihood, with a sum for each parameter.

This has no bearing on sampling, and needs no prior. So any variable may be a slope or a group's
effect. The description is held to the graph at random values, and is dropped if it differs.
"""

import contextlib
import json
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors
from scipy import sparse

from pymc_auxspline.components import mapped
from pymc_auxspline.components.base import Component, Predictor, Role
from pymc_auxspline.components.mapped import ROW, Mapped
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data.design import Rows
from pymc_auxspline.model.algebra import NotLinearError, Tracer, bare, is_fixed, is_number, is_op
from pymc_auxspline.model.graphs import Tensor, evaluate, evaluate_all
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, expression
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.numerics.links import LINKS
from pymc_auxspline.spec.engine import finite_offset
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.steps.functions import Point
from pymc_auxspline.steps.numbers import Translator
from pymc_auxspline.steps.reading import Reading, find_likelihood, one_in_each_row
from pymc_auxspline.steps.terms import surfaces_of, terms_of
from pymc_auxspline.steps.verification import DOUBTS, default_point
from pymc_auxspline.traces.notes import NOTES, Notes

# The description must give each addend to within this share of its size.
TOLERANCE = 1e-6


class _Numbers(Translator):
    """Takes data as they are now, since the trace will not have them under these names."""

    def __call__(self, graph: Tensor) -> Expression:
        if is_fixed(graph):
            return expression(evaluate(graph).item())
        found = super().__call__(graph)
        if self.lost or self.given:
            raise NotLinearError
        return found


class _Describer:
    """Writes each parameter as a sum of leaves: terms, free variables, and any `stops`."""

    def __init__(self, model: pm.Model, stops: list[Tensor], point: Point) -> None:
        self.model, (self.y,) = model, model.observed_RVs
        self.reading = Reading(model, [])
        tagged = (one for one in ancestors([self.y]) if hasattr(one.tag, "term"))
        self.names = {one: one.name for one in (*model.free_RVs, *stops)}
        self.names |= {one: one.tag.term for one in tagged if one.name in (None, one.tag.term)}
        above = set(ancestors(self.y.owner.inputs, blockers=[*self.names, *model.basic_RVs]))
        used = [one for one in self.names if one in above]
        self.reading.inputs |= {one: one.type() for one in used if one not in model.basic_RVs}
        self.names = {self.reading.inputs[one]: self.names[one] for one in used}
        given = {value: point[value.name] for value in model.value_vars}
        starts = evaluate_all(model.replace_rvs_by_values(used), given) if used else []
        self.shapes = {leaf: start.shape for leaf, start in zip(self.names, starts, strict=True)}
        rng = np.random.default_rng(0)
        self.trial = {leaf: rng.uniform(0.1, 0.9, shape) for leaf, shape in self.shapes.items()}
        self.terms = {term.name: term for term in terms_of(model)}
        self.surfaces = {surface.name for surface in surfaces_of(model)}
        self.rows, self.count = len(evaluate(model.rvs_to_values[self.y])), 0

    def _number(self, graph: Tensor) -> Expression:
        whole = self.terms.keys() | self.surfaces
        scalars = {
            leaf: name for leaf, name in self.names.items() if not (leaf.ndim or name in whole)
        }
        return _Numbers(scalars, self.reading.split)(graph)

    def _component(
        self, leaf: Tensor | None, matrix: sparse.csr_array, gain: Expression, logged: bool
    ) -> Component:
        name, self.count = self.names.get(leaf, ""), self.count + 1
        nature = mapped.LOG_OF_VARIABLE if logged else mapped.VARIABLE
        if name in self.terms or name in self.surfaces:
            nature = mapped.SPLINE if name in self.terms else mapped.SURFACE
            if logged:
                raise NotLinearError
        is_square = matrix.shape == (self.rows, self.rows) and gain == ONE
        if (
            nature == mapped.SPLINE
            and is_square
            and (matrix != sparse.eye_array(self.rows)).nnz == 0
        ):
            stored = StoredTerm(self.terms[name].frame.read())
            return SplineTerm(name, stored, (ONE,), f"{name}_x", f"{name}_by", False)
        return Mapped(f"part_{self.count}", name, nature if name else mapped.OFFSET, matrix, gain)

    def _parts(self, graph: Tensor, coefficient: float) -> list[Component]:
        """Return the components of one addend, which may be the log of some picked entries."""
        logged = is_op(graph, ps.Log) and not is_fixed(graph)
        inner = graph.owner.inputs[0] if logged else graph
        above = set(ancestors([inner]))
        parts, rest = [], dict[Tensor, Array](self.trial)
        total = np.zeros(self.rows)
        for leaf in (one for one in self.names if one in above):
            try:
                found = Tracer(leaf, self.shapes, self.reading.split).trace(inner)
            except NotLinearError:
                if leaf.ndim:
                    raise
                continue  # It may be a gain.
            matrix, values = (
                sparse.csr_array(found.broadcast((self.rows,))),
                self.trial[leaf].ravel(),
            )
            gain = ONE if found.gain is None else self._number(found.gain)
            if logged and (one_in_each_row(matrix)[1] != 1.0).any():
                raise NotLinearError
            size = gain.evaluate({name: self.trial[one] for one, name in self.names.items()}.get)
            total += size * (matrix @ (np.log(values) if logged else values))
            parts.append(self._component(leaf, coefficient * matrix, gain, logged))
            rest[leaf] = np.full(self.shapes[leaf], float(logged))
        offset = np.broadcast_to(evaluate(graph, rest), (self.rows,))
        expected = evaluate(graph, self.trial)
        if not np.allclose(total + offset, expected, TOLERANCE, TOLERANCE * np.abs(total).max()):
            raise NotLinearError
        untraced = {leaf: 0.5 * value for leaf, value in rest.items() if value is self.trial[leaf]}
        if not np.allclose(evaluate(graph, rest | untraced), offset, TOLERANCE, 0.0):
            raise NotLinearError
        if offset.any():
            column = sparse.csr_array(coefficient * finite_offset(offset)[:, None])
            parts.append(self._component(None, column, ONE, False))
        return parts

    def _predictor(self, addends: dict[Tensor, float], is_first: bool) -> Predictor:
        number, parts = ZERO, []
        for graph, coefficient in addends.items():
            if is_number(graph) and not (
                is_first and (bare(graph) in self.names or is_fixed(graph))
            ):
                with contextlib.suppress(NotLinearError):
                    number += coefficient * self._number(graph)
                    continue
            parts += self._parts(graph, coefficient)
        return Predictor(number).plus(*parts)

    def spec(self, link: str) -> Spec:
        """Return the record, on a link."""
        family, _ = find_likelihood(self.model, [self.y]) or (None, None)
        assert family is not None
        arguments = self.reading.detach(family.arguments(self.y) or [])
        sums = family.read(self.reading.split, link, *arguments)
        predictors = [self._predictor(one, p == 0) for p, one in enumerate(sums.parameters)]
        known, outliers = dict(sums.known), None
        if (classes := known.pop("outliers", None)) is not None and classes.ndim:
            outliers = self.names.get(bare(classes))
            if outliers is None:
                raise NotLinearError
        values = {key: evaluate(graph) for key, graph in known.items()}
        columns = {key: one for key, one in values.items() if one.size > 1}
        terms = [
            one for each in predictors for one in each.components if isinstance(one, SplineTerm)
        ]
        if len({one.name for one in terms}) < len(terms):
            raise NotLinearError
        is_trend = len(self.terms) == len(terms) == 1 and terms[0] in predictors[0].components
        is_trend = is_trend and self.terms[terms[0].name].beta.owner.op.is_one_curve
        spec = Spec(
            name=self.y.name,
            y=np.zeros(self.rows),
            family=family,
            link=LINKS[link],
            predictors=tuple(predictors),
            rows=Rows(self.rows, columns | {ROW: np.arange(self.rows)}),
            known={
                key: Expression(key) if key in columns else expression(one.item())
                for key, one in values.items()
            },
            outliers=outliers,
        )
        return spec.replacing({terms[0]: replace(terms[0], role=Role.CURVE)}) if is_trend else spec


def _describe(model: pm.Model) -> Spec | None:
    """Return the record. A part that is no sum may be a leaf, if it is a `pm.Deterministic`."""
    observed = list(model.observed_RVs)
    found = find_likelihood(model, observed) if len(observed) == 1 else None
    if found is None:
        return None
    point, terms = default_point(model), terms_of(model)
    named = [one for one in model.deterministics if not hasattr(one.tag, "term")]
    apart = [one for one in named if not any(term.reaches([one]) for term in terms)]
    for stops in dict.fromkeys(map(tuple, ([], apart, named))):
        for link in found[0].links:
            with contextlib.suppress(*DOUBTS), np.errstate(all="ignore"):
                return _Describer(model, list(stops), point).spec(link)
    return None


def holder_of_notes(model: pm.Model) -> SharedVariable | None:
    """Return the `pm.Data` that the model's first term has made for the notes."""
    found = (one for one in model.data_vars if one.name.endswith(NOTES) and one.dtype == "uint8")
    return next((one for one in found if isinstance(one, SharedVariable)), None)


def make_notes(model: pm.Model, has_record: bool) -> Notes:
    """Return the notes on a model. They need no record if the step reports one."""
    variables = [rv.name for rv in model.free_RVs]
    if has_record or (spec := _describe(model)) is None:
        return Notes(variables, None, {})
    arrays = {f"_{key}": values for key, values in spec.rows.values.items()}
    for one in (one for one in spec.components if isinstance(one, Mapped)):
        arrays |= one.constants().values
    return Notes(variables, json.loads(spec.save()), arrays)
