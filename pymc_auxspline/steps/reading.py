"""Reading a model as predictors under a known likelihood.

A parameter of the likelihood, on the scale of its link, is read as a sum of terms, blocks of
normal coefficients, numbers, and an offset. A term that cannot be read so, or that anything else
in the model reads too, takes the general path on its own.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import ancestors
from pytensor.tensor.random.basic import NormalRV
from scipy import sparse

from pymc_auxspline.model.autoregressive import OutliersRV
from pymc_auxspline.model.graphs import Tensor, UnknownInputError, evaluate
from pymc_auxspline.model.variables import TermRV
from pymc_auxspline.sampler.updater import Attachment
from pymc_auxspline.steps.algebra import (
    Addends,
    NotLinearError,
    Shapes,
    Splitter,
    Tracer,
    bare,
    is_number,
    total,
)
from pymc_auxspline.steps.families import FORMS, Form
from pymc_auxspline.steps.terms import ModelTerm, readers

# The likelihoods have slopes in this many of their parameters.
MOVABLE = 2


class BlockReading(NamedTuple):
    """A normal variable that enters one parameter linearly."""

    rv: Tensor
    which: int
    gain: Tensor | None
    mean: Addends
    log_sd: Addends


@dataclass
class Reading:
    """Some terms, and all that is updated together with them. Its graphs are of value variables."""

    model: pm.Model
    terms: list[ModelTerm]
    observed: Tensor | None = None  # None on the general path, which has one term and nothing else.
    form: Form | None = None
    curves: dict[ModelTerm, Tensor] = field(default_factory=dict)
    blocks: list[BlockReading] = field(default_factory=list)
    scalars: list[Tensor] = field(default_factory=list)
    outliers: Tensor | None = None

    @property
    def others(self) -> list[Tensor]:
        """The variables that it moves besides the terms' own."""
        outliers = [] if self.outliers is None else [self.outliers]
        return [*(block.rv for block in self.blocks), *self.scalars, *outliers]

    @property
    def parameters(self) -> list[Addends]:
        """The linked parameters."""
        return self.form.parameters if self.form else []

    def shapes(self, blocks: list[Tensor]) -> Shapes:
        """Return the shape of each curve, and of some normal variables' values."""
        found = {self.model.rvs_to_values[rv]: _shape_of(rv) for rv in blocks}
        for term, curve in self.curves.items():
            found[curve] = (*evaluate(term.frame.loc).shape, len(evaluate(curve.owner.inputs[0])))
        return found

    def designs(
        self, leaf: Tensor, shapes: Shapes
    ) -> tuple[dict[int, sparse.csr_array], Tensor | None, set[Tensor]]:
        """Return a leaf's matrix in each parameter that reads it, its gain, and any mixed gains."""
        tracer, rows = Tracer(leaf, shapes, set(self.model.value_vars)), self.rows()
        matrices: dict[int, sparse.csr_array] = {}
        gains = []
        for which, addends in enumerate(self.parameters):
            for graph, coefficient in addends.items():
                if tracer.reaches(graph):
                    found = tracer.trace(graph)
                    matrices[which] = matrices.get(which, 0) + coefficient * found.broadcast(
                        (rows,)
                    )
                    gains.append(found.gain)
        sound = all(np.isfinite(matrix.data).all() for matrix in matrices.values())
        if (
            not (matrices and sound)
            or max(matrices) >= MOVABLE
            or (len(gains) > 1 and set(gains) != {None})
        ):
            raise NotLinearError
        return matrices, gains[0], tracer.mixed

    def rows(self) -> int:
        """Count the observed rows."""
        return len(evaluate(self.model.rvs_to_values[self.observed]))

    def attach(self, term: ModelTerm, shapes: Shapes) -> tuple[tuple[int, ...], Attachment]:
        """Return the parameters that a term moves, and how. Each row may read one value of it.

        If it moves several, each must have a curve of its own, and read it at the same x.
        """
        (matrices, gain, _), arrays = self.designs(self.curves[term], shapes), term.frame.read()
        found = []
        for which, matrix in matrices.items():
            matrix.sum_duplicates()
            entries = np.diff(matrix.indptr)
            if gain is not None or entries.max() != 1:
                raise NotLinearError
            place, weight = np.full(len(entries), matrix.indices[0]), np.zeros(len(entries))
            place[entries > 0], weight[entries > 0] = matrix.indices, matrix.data
            found.append((*np.divmod(place, len(arrays.x)), weight, which))
        found.sort(key=lambda one: one[0][0])
        curve, row, weights, moves = (np.array(part) for part in zip(*found, strict=True))
        own = len(moves) == arrays.curves and (np.arange(len(moves)) == curve.T).all()
        if len(moves) > 1 and not (own and (row == row[0]).all()):
            raise NotLinearError
        index = curve.astype(np.int64) * len(arrays.sites) + arrays.site_of_row[row]
        return tuple(moves.tolist()), Attachment(index, None if (weights == 1.0).all() else weights)


def _shape_of(rv: Tensor) -> tuple[int, ...]:
    if None not in rv.type.shape:
        return tuple(rv.type.shape)
    try:
        size = rv.owner.op.size_param(rv.owner)
        return tuple(evaluate(size).tolist())
    except (UnknownInputError, TypeError, NotImplementedError) as error:
        raise NotLinearError from error


def _is_plain(model: pm.Model, rv: Tensor) -> bool:
    return model.rvs_to_transforms.get(rv) is None


def _normal_variables(model: pm.Model, observed: Tensor, allowed: set[Tensor]) -> list[Tensor]:
    found = []
    for rv in model.free_RVs:
        normal = rv in allowed and type(rv.owner.op) is NormalRV and rv.dtype == "float64"
        if normal and _is_plain(model, rv) and readers(model, [rv]) == [observed]:
            try:
                found += [rv] if all(_shape_of(rv)) else []
            except NotLinearError:
                continue
    return found


def _read(observed: Tensor, terms: list[ModelTerm], allowed: set[Tensor]) -> Reading:
    """Read one likelihood, with those of its terms that enter it linearly."""
    model, split = terms[0].model, Splitter()
    normals = _normal_variables(model, observed, allowed)
    groups = [rv.owner.op.dist_params(rv.owner) for rv in (observed, *normals)]
    graphs = iter(model.replace_rvs_by_values([graph for group in groups for graph in group]))
    own, *priors = [[next(graphs) for _ in group] for group in groups]
    form, variables = FORMS[type(observed.owner.op)](split, *own), set(model.value_vars)
    if not variables.isdisjoint(ancestors([*form.data, model.rvs_to_values[observed]])):
        raise NotLinearError
    reading = Reading(model, [], observed, form)
    for term in terms:
        curves = term.curves_in(own, model.rvs_to_values[term.beta])
        parts = {model.rvs_to_values[rv] for rv in term.free.values()}
        if len(curves) == 1 and parts.isdisjoint(ancestors(own, blockers=curves)):
            reading.curves[term] = curves[0]
    shapes, gains, mixed = reading.shapes(normals), list[Tensor](), set[Tensor]()
    for term in list(reading.curves):
        try:
            reading.attach(term, shapes)
            reading.terms.append(term)
        except NotLinearError:
            del reading.curves[term]
    for rv, (mu, sigma) in zip(normals, priors, strict=True):
        try:
            matrices, gain, shared = reading.designs(model.rvs_to_values[rv], shapes)
        except NotLinearError:
            continue
        if len(matrices) == 1 and (gain is None or is_number(mu)):
            reading.blocks.append(
                BlockReading(rv, min(matrices), gain, split.identity(mu), split.log(sigma))
            )
            gains, mixed = gains + [gain] * (gain is not None), mixed | shared
    _find_scalars(reading, allowed, [gain for gain in gains if gain not in mixed])
    return reading


def _find_scalars(reading: Reading, allowed: set[Tensor], gains: list[Tensor]) -> None:
    """Claim the scalars that reach the likelihood and the priors only as numbers; and outliers."""
    model, classes = reading.model, reading.form and reading.form.classes
    sums = [*reading.parameters, *(s for block in reading.blocks for s in block[-2:])]
    leaves = {model.rvs_to_values[block.rv] for block in reading.blocks}
    numbers, others = list[Tensor](), list[Tensor]()
    for graph in (graph for addends in sums for graph in addends):
        plain = is_number(graph) and leaves.isdisjoint(ancestors([graph]))
        (numbers if plain else others).append(graph)
    held = [v for term in reading.terms for v in term.parts.values() if v not in model.free_RVs]
    others += model.replace_rvs_by_values(held) + ([] if classes is None else [classes])
    numbers += gains + model.replace_rvs_by_values([term.scale for term in reading.terms])
    as_numbers = set(ancestors(numbers))
    otherwise = set(ancestors(others, blockers=[*gains, *reading.curves.values()]))
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        if rv not in allowed or isinstance(rv.owner.op, TermRV):
            continue
        if value.ndim == 0 and value.dtype == "float64" and value in as_numbers - otherwise:
            reading.scalars.append(rv)
        elif isinstance(rv.owner.op, OutliersRV) and classes is not None and value is bare(classes):
            time = evaluate(reading.form.data[0])  # type: ignore[union-attr]
            order = np.argsort(time) if time.ndim else np.arange(reading.rows())
            same = np.array_equal(np.argsort(evaluate(rv.owner.inputs[-1])), order)
            alone = value not in ancestors([g for addends in sums for g in addends])
            if same and alone and readers(model, [rv]) == [reading.observed]:
                reading.outliers = rv


def read(terms: list[ModelTerm], allowed: set[Tensor]) -> list[Reading]:
    """Group some terms by their likelihood. Other variables join them only if `allowed`."""
    by_likelihood: dict[Tensor, list[ModelTerm]] = {}
    for term in terms:
        model, factors = term.model, term.dependents()
        if len(factors) == 1 and (observed := factors[0]) in model.observed_RVs:
            known = type(observed.owner.op) in FORMS and observed.ndim == 1
            if known and _is_plain(model, observed):
                by_likelihood.setdefault(observed, []).append(term)
    readings = []
    for observed, members in by_likelihood.items():
        try:
            reading = _read(observed, members, allowed)
        except (ValueError, IndexError):  # Not linear; or shapes clash, as the start will say.
            continue
        readings += [reading] if reading.terms else []
    placed = [term for reading in readings for term in reading.terms]
    return readings + [Reading(term.model, [term]) for term in terms if term not in placed]


def is_normal(term: ModelTerm) -> bool:
    """Tell whether every likelihood of a term is normal, with a mean that is linear in it."""
    model, factors = term.model, term.dependents()
    if not all(type(factor.owner.op) is NormalRV for factor in factors):
        return False
    means = model.replace_rvs_by_values([factor.owner.inputs[2] for factor in factors])
    try:
        for curve in term.curves_in(means, model.rvs_to_values[term.beta]):
            shapes = Reading(model, [term], curves={term: curve}).shapes([])
            tracer = Tracer(curve, shapes, set(model.value_vars), lenient=True)
            for mean in filter(tracer.reaches, means):
                tracer.trace(mean)
    except NotLinearError:
        return False
    return not term.reaches([factor.owner.inputs[3] for factor in factors])


def number_of(addends: Addends, leaves: set[Tensor]) -> Tensor:
    """Return the sum of the addends that are numbers, and hold no leaf."""
    free = {g: k for g, k in addends.items() if leaves.isdisjoint(ancestors([g]))}
    return total(free, True)
