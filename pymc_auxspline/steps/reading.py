"""Reading a model written by hand as predictors under a known family.

A parameter of the likelihood, on the scale of its link, is read as a sum of terms, blocks of
normal coefficients, a number and an offset. The number may depend on scalars, which the reading
then claims. The offset holds all else, and may depend only on variables that are not claimed.

The graphs here have a plain input in place of each random variable, so that any of them can be
replaced without touching the others.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import ancestors, graph_replace
from scipy import sparse

from pymc_auxspline.families import FAMILIES
from pymc_auxspline.families.autoregressive import clock_of
from pymc_auxspline.families.base import Family, Sums
from pymc_auxspline.model.algebra import (
    Addends,
    NotLinearError,
    Shapes,
    Splitter,
    Tracer,
    bare,
    is_fixed,
    is_number,
    total,
)
from pymc_auxspline.model.autoregressive import ARNormalRV, OutliersRV
from pymc_auxspline.model.graphs import (
    Tensor,
    UnknownInputError,
    cut_at,
    evaluate,
    is_labelled,
    reads,
    unlabelled,
)
from pymc_auxspline.model.scalars import Scalar
from pymc_auxspline.model.spikes import SpikesRV
from pymc_auxspline.model.variables import TermRV
from pymc_auxspline.model.walks import WalksRV
from pymc_auxspline.numerics.autoregression import read_clock
from pymc_auxspline.numerics.expressions import ONE, ZERO, Expression, exp
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.sampler.term.spline import Attachment
from pymc_auxspline.steps.numbers import Translator, support_of
from pymc_auxspline.steps.terms import ModelSurface, ModelTerm, readers, surfaces_of


class Block(NamedTuple):
    """A normal variable that enters one parameter linearly, perhaps times a positive `gain`.

    The engine holds the gain times the variable, which is N(centre + mean, (width * sd)**2). An
    `ARNormal` or `Walks` about zero is a block too, with an sd and perhaps a rho. So are `Spikes`,
    and the knots of a surface.
    """

    rv: Tensor
    parameter: int
    gain: Expression
    mean: Expression
    sd: Expression
    rho: Expression = ZERO
    centre: Tensor | None = None
    log_width: Tensor | None = None


class Design(NamedTuple):
    """How a leaf enters the parameters."""

    matrices: dict[int, sparse.csr_array]
    gain: Tensor | None
    products: Shapes  # See `Tracer`.


@dataclass
class Reading:
    """Some terms, and all that is updated together with them."""

    model: pm.Model
    terms: list[ModelTerm]
    # With no family this is for the general sampler, and only the last four fields apply.
    family: Family | None = None
    link: str = ""
    factors: list[Tensor] = field(default_factory=list)  # y, and any missing part of it.
    y: Tensor | None = None
    sums: Sums = field(default_factory=lambda: Sums([]))
    curves: dict[ModelTerm, Tensor] = field(default_factory=dict)
    sums_of_knots: dict[Tensor, Tensor] = field(default_factory=dict)  # by their variable
    blocks: list[Block] = field(default_factory=list)
    scalars: dict[Tensor, Scalar] = field(default_factory=dict)
    outliers: Tensor | None = None
    numbers: list[Expression] = field(default_factory=list)  # One for each parameter.
    offsets: list[Tensor | None] = field(default_factory=list)
    scales: dict[ModelTerm, tuple[Expression, ...]] = field(default_factory=dict)
    given: dict[Tensor, str] = field(default_factory=dict)  # See `Translator`.
    surfaces: list[ModelSurface] = field(default_factory=list)
    variables: list[Tensor] = field(default_factory=list)  # The other continuous ones.
    has_gradient: bool = True
    together: bool = True  # See `GeneralSampler`.

    def __post_init__(self) -> None:
        variables = self.model.basic_RVs
        self.inputs = {rv: rv.type(rv.name) for rv in variables}
        supports = {rv: support_of(self.model, rv) for rv in self.model.free_RVs}
        self.supports = {rv: support for rv, support in supports.items() if support is not None}
        self.split = Splitter({self.inputs[rv]: lower for rv, (lower, _) in self.supports.items()})

    @property
    def others(self) -> list[Tensor]:
        """The variables that it moves besides the terms' own."""
        outliers = [] if self.outliers is None else [self.outliers]
        general = [*(surface.knots for surface in self.surfaces), *self.variables]
        return [*(block.rv for block in self.blocks), *self.scalars, *outliers, *general]

    @property
    def label(self) -> str:
        """The name of its first term or surface."""
        return self.surfaces[0].name if self.surfaces else self.terms[0].name

    def leaf(self, rv: Tensor) -> Tensor:
        """Return what the parameters are linear in: a block's variable, or the sum of its knots."""
        return self.sums_of_knots.get(rv, self.inputs[rv])

    def detach(self, graphs: list[Tensor]) -> list[Tensor]:
        """Return some of the model's graphs, with the inputs in place of the random variables."""
        return cut_at(graphs, self.inputs)

    def in_values(self, graph: Tensor) -> Tensor:
        """Return a detached graph as a function of the value variables."""
        above = set(ancestors([graph]))
        needed = {own: rv for rv, own in self.inputs.items() if own in above}
        values = self.model.replace_rvs_by_values(list(needed.values())) if needed else []
        return unlabelled(
            [graph_replace(graph, dict(zip(needed, values, strict=True)), strict=False)]
        )[0]

    def shapes(self) -> Shapes:
        """Return the shape of each curve, and of each variable whose shape can be told."""
        found = {
            own: shape for rv, own in self.inputs.items() if (shape := _shape_of(rv)) is not None
        }
        for term, curve in self.curves.items():
            found[curve] = (*evaluate(term.frame.loc).shape, len(evaluate(curve.owner.inputs[0])))
        for one in self.sums_of_knots.values():
            found[one] = (len(evaluate(one.owner.inputs[0])),)
        return found

    def rows(self, shapes: Shapes) -> int:
        """Count the rows of y."""
        zeros = {own: np.zeros(shapes[own]) for own in ancestors([self.y]) if own in shapes}
        return len(evaluate(self.y, zeros))

    def design(self, leaf: Tensor, shapes: Shapes) -> Design:
        """Return a leaf's matrix in each parameter that reads it."""
        assert self.family is not None
        tracer = Tracer(leaf, shapes, self.split)
        rows = self.rows(shapes)
        matrices, gains = dict[int, sparse.csr_array](), []
        for p, addends in enumerate(self.sums.parameters):
            for graph, coefficient in addends.items():
                if tracer.reaches(graph):
                    found = tracer.trace(graph)
                    matrices[p] = matrices.get(p, 0) + coefficient * found.broadcast((rows,))
                    gains.append(found.gain)
        finite = all(np.isfinite(matrix.data).all() for matrix in matrices.values())
        by_row = all(self.family.parameters[p].by_row for p in matrices)
        if not (matrices and finite and by_row) or (len(gains) > 1 and set(gains) != {None}):
            raise NotLinearError
        return Design(matrices, gains[0], tracer.products)

    def attach(self, term: ModelTerm, shapes: Shapes) -> Attachment:
        """Return how the rows read a term. Each may read one value of it in each parameter.

        If it moves several parameters, each must read a curve of its own, at the same x.
        """
        matrices, gain, _ = self.design(self.curves[term], shapes)
        arrays = term.frame.read()
        if gain is not None:
            raise NotLinearError
        found = []
        for p, matrix in matrices.items():
            place, multiplier = one_in_each_row(matrix)
            found.append((*np.divmod(place, len(arrays.x)), multiplier, p))
        found.sort(key=lambda one: one[0][0])
        curve, row, multiplier, parameters = (np.array(part) for part in zip(*found, strict=True))
        own = len(parameters) == arrays.curves and (np.arange(len(parameters)) == curve.T).all()
        if len(parameters) > 1 and not (own and (row == row[0]).all()):
            raise NotLinearError
        places = curve.astype(np.int64) * len(arrays.sites) + arrays.site_of_row[row]
        return Attachment(tuple(parameters.tolist()), places, multiplier)


def one_in_each_row(matrix: sparse.csr_array) -> tuple[Ints, Floats]:
    """Return the column and the value of each row's entry. No row may have two."""
    matrix.sum_duplicates()
    entries = np.diff(matrix.indptr)
    if entries.max() != 1:
        raise NotLinearError
    place = np.full(len(entries), matrix.indices[0], np.int64)
    multiplier = np.zeros(len(entries))
    place[entries > 0], multiplier[entries > 0] = matrix.indices, matrix.data
    return place, multiplier


def _shape_of(rv: Tensor) -> tuple[int, ...] | None:
    if is_labelled(rv):
        return None
    if None not in rv.type.shape:
        return tuple(rv.type.shape)
    try:
        if isinstance(rv.owner.op, PartialObservedRV):
            mask = evaluate(rv.owner.inputs[1])
            return (int(np.sum(mask == (rv.index == 1))),)
        return tuple(evaluate(rv.owner.op.size_param(rv.owner)).tolist())
    except (UnknownInputError, TypeError, NotImplementedError, AttributeError):
        return None


def _arguments(rv: Tensor) -> list[Tensor]:
    return list(rv.owner.op.dist_params(rv.owner)) if hasattr(rv.owner.op, "dist_params") else []


def find_likelihood(model: pm.Model, factors: list[Tensor]) -> tuple[Family, Tensor] | None:
    """Return the family and the distribution of some factors, if they are one known likelihood.

    A series with missing values is two factors, which PyMC cuts from one distribution.
    """
    observed = [factor for factor in factors if factor in model.observed_RVs]
    if len(observed) != 1 or any(
        model.rvs_to_transforms.get(factor) is not None for factor in factors
    ):
        return None
    whole, node = observed[0], observed[0].owner
    if isinstance(node.op, PartialObservedRV):
        whole = node.inputs[0]
    family = next((one for one in FAMILIES.values() if one.arguments(whole) is not None), None)
    if family is None or whole.ndim != 1:
        return None
    # Only the families of real values read y afresh whenever they are evaluated.
    parts = node.outputs if whole is not observed[0] and "varying" in family.noises else [whole]
    return (family, whole) if set(factors) == set(parts) else None


def _observed_values(reading: Reading) -> Tensor:
    observed = next(one for one in reading.factors if one in reading.model.observed_RVs)
    values = reading.model.rvs_to_values[observed]
    if not is_fixed(values):
        raise NotLinearError
    if len(reading.factors) == 1:
        return values
    mask, missing = observed.owner.inputs[1], reading.inputs[observed.owner.outputs[1]]
    return pt.set_subtensor(pt.set_subtensor(pt.zeros(mask.shape)[~mask], values)[mask], missing)


def _find_terms(reading: Reading, terms: list[ModelTerm], arguments: list[Tensor]) -> None:
    """Claim the terms that reach the likelihood only through one product X b, and that linearly."""
    for term in terms:
        curves = term.curves_in(arguments, reading.inputs[term.beta])
        parts = {reading.inputs[rv] for rv in term.free.values()}
        if len(curves) == 1 and parts.isdisjoint(ancestors(arguments, blockers=curves)):
            reading.curves[term] = curves[0]
    shapes = reading.shapes()
    for term in list(reading.curves):
        try:
            reading.attach(term, shapes)
            reading.terms.append(term)
        except NotLinearError:
            del reading.curves[term]


def _is_markov(reading: Reading, rv: Tensor) -> bool:
    """Tell whether a variable is `Walks`, or an `ARNormal` about zero whose times are in order."""
    if isinstance(rv.owner.op, WalksRV):
        sd, widths = reading.detach(_arguments(rv))
        return is_fixed(widths) and reading.split.is_positive(sd)
    if not isinstance(rv.owner.op, ARNormalRV) or rv.ndim != 1:
        return False
    mu, sigma, _, time, classes, series = _arguments(rv)
    is_an_sd = is_number(sigma) and reading.split.is_positive(*reading.detach([sigma]))
    if not (is_an_sd and all(map(is_fixed, (mu, time, classes)))):
        return False
    order = read_clock(evaluate(time).ravel(), evaluate(series)).order
    in_order = bool((np.diff(order) > 0).all())
    return in_order and not (evaluate(mu).any() or evaluate(classes).any())


def _are_row_spikes(reading: Reading, design: Design) -> bool:
    """Tell whether `Spikes` give each row its own effect, under a family that can move those."""
    assert reading.family is not None
    matrix = design.matrices.get(0)
    if matrix is None or not (reading.family.discrete and "outliers" in reading.family.noises):
        return False
    rows, size = matrix.shape
    return rows == size and (matrix != sparse.eye_array(rows)).nnz == 0


def _translate_block(reading: Reading, number: Translator, rv: Tensor, design: Design) -> Block:
    parameter = min(design.matrices)
    if isinstance(rv.owner.op, SpikesRV):
        return Block(rv, parameter, ONE, ZERO, ONE)
    if rv in reading.sums_of_knots:
        (sd,) = reading.detach([ModelSurface(reading.model, rv).sd])
        return Block(rv, parameter, ONE, ZERO, number(sd))
    arguments = reading.detach(_arguments(rv))
    if isinstance(rv.owner.op, WalksRV):
        return Block(rv, parameter, ONE, ZERO, number(arguments[0]))
    if isinstance(rv.owner.op, ARNormalRV):
        return Block(rv, parameter, ONE, ZERO, number(arguments[1]), number(arguments[2]))
    means, centre = _apart(reading.split.identity(arguments[0]), [])
    log_sds, log_width = _apart(reading.split.log(arguments[1]), [])
    gain = ONE if design.gain is None else number(design.gain)
    mean = gain * number.total(means)
    sd = gain * exp(number.total(log_sds))
    return Block(rv, parameter, gain, mean, sd, ZERO, total(centre), total(log_width))


def _find_blocks(reading: Reading, allowed: set[Tensor]) -> dict[Tensor, Design]:
    """Return the normal variables that nothing but the likelihood reads, and that linearly."""
    model = reading.model
    shapes = reading.shapes()
    discrete = [rv for rv in model.free_RVs if not rv.dtype.startswith("float")]
    found = {}
    for rv in model.free_RVs:
        plain = model.rvs_to_transforms.get(rv) is None and rv.dtype == "float64"
        independent = type(rv.owner.op) is pm.Normal.rv_type
        spikes = isinstance(rv.owner.op, SpikesRV)
        normal = rv in allowed and plain and (independent or spikes or _is_markov(reading, rv))
        if (
            normal
            and all(shapes.get(reading.inputs[rv], [0]))
            and readers(model, [rv]) == reading.factors
        ):
            try:
                design = reading.design(reading.inputs[rv], shapes)
            except NotLinearError:
                continue
            if spikes and not _are_row_spikes(reading, design):
                continue
            scalable = independent and is_number(_arguments(rv)[0])
            if design.gain is not None:  # A discrete variable could make it zero.
                scalable &= not reads(design.gain, map(reading.inputs.get, discrete))
            if len(design.matrices) == 1 and (design.gain is None or scalable):
                found[rv] = design
    return found


def _find_surfaces(
    reading: Reading, allowed: set[Tensor], arguments: list[Tensor]
) -> dict[Tensor, Design]:
    """Return the knots that reach the likelihood only through one sum, and that linearly."""
    found = {}
    for surface in surfaces_of(reading.model):
        rv, own = surface.knots, reading.inputs[surface.knots]
        sums = surface.sums_in(arguments, own)
        alone = readers(reading.model, [rv]) == reading.factors
        if rv in allowed and alone and len(sums) == 1 and own not in ancestors(arguments, sums):
            reading.sums_of_knots[rv] = sums[0]
            try:
                design = reading.design(sums[0], reading.shapes())
                if design.gain is not None or len(design.matrices) > 1:
                    raise NotLinearError
                one_in_each_row(*design.matrices.values())
                found[rv] = design
            except NotLinearError:
                del reading.sums_of_knots[rv]
    return found


def _apart(addends: Addends, leaves: list[Tensor]) -> tuple[Addends, Addends]:
    """Separate the numbers from the other addends. One entry of a leaf is not a number."""
    numbers = {g: k for g, k in addends.items() if is_number(g) and not reads(g, leaves)}
    return numbers, {g: k for g, k in addends.items() if g not in numbers}


def _find_offsets(reading: Reading, designs: dict[Tensor, Design], leaves: list[Tensor]) -> None:
    """Note what is left of each parameter without its number, and with every leaf at zero."""
    shapes = reading.shapes()
    for design in designs.values():
        shapes |= design.products
    removed = [*leaves, *(product for design in designs.values() for product in design.products)]
    zeros = {
        one: pt.specify_shape(pt.zeros(shapes[one], "float64"), one.type.shape)
        for one in removed
        if one.ndim
    }
    zeros |= {one: pt.zeros((), "float64") for one in removed if not one.ndim}
    for addends in reading.sums.parameters:
        rest = total({g: k for g, k in _apart(addends, leaves)[1].items() if g not in removed})
        reading.offsets.append(None if rest is None else cut_at([rest], zeros)[0])


def _translate(
    reading: Reading, designs: dict[Tensor, Design], leaves: list[Tensor], scalars: list[Tensor]
) -> set[Tensor]:
    """Write every number as an expression. Return those of the scalars that enter in other ways."""
    model, split = reading.model, reading.split
    number = Translator({reading.inputs[rv]: rv.name for rv in scalars}, split)
    reading.numbers = [
        number.total(_apart(addends, leaves)[0]) for addends in reading.sums.parameters
    ]
    reading.scales = {
        term: number.entries(reading.detach([term.scale])[0], term.curves) for term in reading.terms
    }
    reading.blocks = [_translate_block(reading, number, *pair) for pair in designs.items()]
    reading.scalars = {
        rv: number.scalar(rv, reading.supports[rv], reading.detach(_arguments(rv)))
        for rv in scalars
    }
    reading.given = number.given

    held = [
        part for term in reading.terms for part in term.parts.values() if part not in model.free_RVs
    ]
    vectors = [*reading.offsets, *(part for block in reading.blocks for part in block[-2:])]
    others = [graph for graph in vectors if graph is not None]
    others += [*reading.detach(held), *reading.sums.known.values()]
    lost = number.lost | set(ancestors(others))
    used = [*reading.numbers, *(one for own in reading.scales.values() for one in own)]
    used += [one for block in reading.blocks for one in (block.mean, block.sd, block.rho)]
    needed = set().union(*(one.names for one in used))
    return {rv for rv in scalars if reading.inputs[rv] in lost or rv.name not in needed}


def _find_scalars(reading: Reading, allowed: set[Tensor], designs: dict[Tensor, Design]) -> None:
    """Claim the scalars that reach the likelihood and the priors only through expressions."""
    model = reading.model
    leaves = [*reading.curves.values(), *map(reading.leaf, designs)]
    _find_offsets(reading, designs, leaves)
    # Moving a scalar that another variable's transform reads would move that variable too.
    odd = [
        rv
        for rv in model.free_RVs
        if rv not in reading.supports and not isinstance(rv.owner.op, TermRV)
    ]
    carried = set(ancestors(model.replace_rvs_by_values(odd))) if odd else set()
    scalars = [
        rv
        for rv in reading.supports
        if rv in allowed and rv not in designs and not isinstance(rv.owner.op, TermRV)
        if rv.ndim == 0 and rv.dtype == "float64" and not is_labelled(rv)
        if model.rvs_to_values[rv] not in carried
    ]
    while lost := _translate(reading, designs, leaves, scalars):
        scalars = [rv for rv in scalars if rv not in lost]


def _find_outliers(reading: Reading, allowed: set[Tensor]) -> None:
    """Claim the outliers' classes, if only the likelihood reads them and in the same order."""
    known = reading.sums.known
    for rv in reading.model.free_RVs if "outliers" in known else ():
        own = reading.inputs[rv]
        if rv in allowed and isinstance(rv.owner.op, OutliersRV) and own is bare(known["outliers"]):
            own_time = evaluate(rv.owner.inputs[-1])
            clock = {key: evaluate(known[key]) for key in known.keys() & {"time", "series"}}
            order = clock_of(clock, len(own_time)).order
            elsewhere = any(
                reads(graph, [own]) for addends in reading.sums.parameters for graph in addends
            )
            alone = readers(reading.model, [rv]) == reading.factors and not elsewhere
            if alone and np.array_equal(np.argsort(own_time), order):
                reading.outliers = rv


def read_likelihood(
    model: pm.Model, factors: list[Tensor], terms: list[ModelTerm], allowed: set[Tensor], link: str
) -> Reading:
    """Read one likelihood on a link, with those of its terms that enter it linearly."""
    found = find_likelihood(model, factors)
    assert found is not None
    family, whole = found
    reading = Reading(model, [], family, link, factors)
    arguments = reading.detach(family.arguments(whole) or [])
    reading.sums = family.read(reading.split, link, *arguments)
    reading.y = _observed_values(reading)
    if not all(is_fixed(graph) for key, graph in reading.sums.known.items() if key != "outliers"):
        raise NotLinearError
    _find_terms(reading, terms, arguments)
    surfaces = _find_surfaces(reading, allowed, arguments)
    _find_scalars(reading, allowed, surfaces | _find_blocks(reading, allowed))
    _find_outliers(reading, allowed)
    return reading


def is_normal(term: ModelTerm) -> bool:
    """Tell whether every likelihood of a term is normal, with a mean that is linear in it."""
    factors = term.dependents()
    reading = Reading(term.model, [term])
    if not all(type(factor.owner.op) is pm.Normal.rv_type for factor in factors):
        return False
    means = reading.detach([_arguments(factor)[0] for factor in factors])
    try:
        for curve in term.curves_in(means, reading.inputs[term.beta]):
            reading.curves[term] = curve
            tracer = Tracer(curve, reading.shapes(), reading.split, lenient=True)
            for mean in filter(tracer.reaches, means):
                tracer.trace(mean)
    except NotLinearError:
        return False
    return not term.reaches([_arguments(factor)[1] for factor in factors])
