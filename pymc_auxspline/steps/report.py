"""What a step reports with each draw: its statistics, and the record of a plain model.

PyMC lets a step add nothing to a trace but one value for each draw. So the default step reports its
record as bytes of a fixed width, which every backend can store. It can do so only if the record
needs no arrays but the terms' own and y. Whatever else a parameter holds must be a number, which is
then reported too.
"""

import dataclasses
import json
import math

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from pymc_auxspline.components.base import Predictor, Role
from pymc_auxspline.components.linear import Linear
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.data.design import Rows
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, expression
from pymc_auxspline.numerics.precision import LARGEST_EXPONENT
from pymc_auxspline.sampler.term.schedules import Default
from pymc_auxspline.spec.engine import has_one_sd
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.steps.binding import BoundSampler
from pymc_auxspline.steps.general import BoundGeneral

Bound = BoundSampler | BoundGeneral
Stats = dict[str, float | bytes]
# Bytes beyond a record's own, since new data may lengthen the few numbers in it.
SPARE_BYTES = 100


def _intercept(component: object) -> float | None:
    """Return what multiplies a coefficient, if it is the only one and is the same in every row."""
    if not isinstance(component, Linear) or len(component.width) > 1:
        return None
    column = sparse.csr_array(component.design).toarray()
    return float(column[0, 0]) if np.ptp(column) == 0.0 else None


def _is_plain(component: object) -> bool:
    return (
        component.is_plain
        if isinstance(component, SplineTerm)
        else _intercept(component) is not None
    )


def _plain_known(spec: Spec) -> dict[str, Expression] | None:
    """Return what the family takes as given, if each is one number or the x of a term."""
    known = {}
    for key, values in spec.known_at(spec.rows).items():
        same = [term.x for term in spec.terms() if np.array_equal(term.stored.term.x, values)]
        if same or np.ptp(values) == 0:
            known[key] = Expression(same[0]) if same else expression(values.flat[0])
    return known if len(known) == len(spec.known) else None


def _record(spec: Spec, reporter: str, holds_classes: bool) -> str:
    """Return the record of a plain model. For any other, name the terms that are part of a sum."""
    known = _plain_known(spec)
    terms = spec.terms()
    plain = all(map(_is_plain, spec.components)) and all(
        one.offset == ZERO for one in spec.predictors
    )
    if not plain or known is None or holds_classes:
        crowded = (one for one in spec.predictors if len(one.components) > 1 or one.offset != ZERO)
        parts = [
            part for one in crowded for part in one.components if part in terms and _is_plain(part)
        ]
        return json.dumps({"partial": [part.name for part in parts]})
    predictors, mean = [], spec.predictors[0]
    alone = len(mean.components) == len(spec.terms(0)) == 1 and mean.number == ZERO
    for p in range(len(spec.predictors)):
        role = Role.CURVE if alone and p == 0 else Role.EFFECT
        own = [dataclasses.replace(term, scales=(ONE,), role=role) for term in spec.terms(p)]
        predictors.append(Predictor(Expression(f"{reporter}_parameter_{p}")).plus(*own))
    spec = dataclasses.replace(spec, rows=Rows(spec.rows.size, {}), scalars=(), known=known)
    return dataclasses.replace(spec, predictors=tuple(predictors)).save()


def _kind(name: str, value: float | bytes) -> DTypeLike:
    if isinstance(value, bytes):
        return f"S{len(value) + SPARE_BYTES}"
    return np.dtype(np.int64 if name.endswith(("_count", "_singular")) else type(value))


class Report:
    """The statistics of one chain. Acceptance rates count all the moves since tuning ended."""

    def __init__(self, bound: Bound, schedule: Default) -> None:
        self.bound, reading = bound, bound.reading
        self.columns = {
            term.name: [(f"{term.name}_{key}", column) for key, column in columns.items()]
            for term, state in zip(reading.terms, bound.terms, strict=True)
            for columns in [state.statistic_columns(schedule.label, schedule.tests)]
        }
        self.constant: Stats = {}
        self.noise_sd, self.has_record = "", False
        self.numbers = list[str]()
        self.intercepts = []
        if isinstance(bound, BoundGeneral) or not reading.terms:
            return
        spec = bound.spec
        first, classes = reading.terms[0].name, bound.binding.classes
        if has_one_sd(spec):
            self.noise_sd = f"{first}_{schedule.label}noise_sd"
        if schedule.tuned:
            holds_classes = classes is not None and classes.output.ndim > 0
            record = _record(spec, first, holds_classes)
            self.constant[f"{first}_record"] = record.encode()
            self.has_record = "family" in json.loads(record)
            self.numbers = [f"{first}_parameter_{p}" for p in range(len(spec.predictors))]
            for component, parameters in spec.components.items():
                if (factor := _intercept(component)) is not None:
                    self.intercepts.append(
                        (parameters[0], factor, bound.outputs[component.name]["draws"])
                    )

    def kinds(self) -> dict[str, DTypeLike]:
        """Return the type of each statistic."""
        return {name: _kind(name, value) for name, value in self.stats().items()}

    def stats(self) -> Stats:
        """Return the statistics of the draw that was recorded last."""
        stats, outputs = self.constant.copy(), self.bound.outputs
        for name, columns in self.columns.items():
            row = outputs[name]["statistics"][0].tolist()
            for key, column in columns:
                stats[key] = row[column]
        if isinstance(self.bound, BoundGeneral):
            return stats | self.bound.trajectory_stats()
        numbers = self.bound.sampler.likelihood.numbers.tolist()
        if self.noise_sd:
            stats[self.noise_sd] = math.exp(min(numbers[1], LARGEST_EXPONENT))
        for parameter, factor, draws in self.intercepts:
            numbers[parameter] += factor * draws.item()
        stats.update(zip(self.numbers, numbers, strict=False))
        return stats
