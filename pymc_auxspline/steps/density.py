"""A model's log density and its gradient, as the compiled function that the general sampler calls.

The graph is cut at the terms: each curve at its own x becomes an input, and so does the table of
any that `evaluate` or `integrate` reads. `sampler.general.density` describes the vector of inputs.
"""

import functools
import logging
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.errors import NumbaError
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, graph_replace

from pymc_auxspline.model.graphs import (
    Tensor,
    UnknownInputError,
    cut_at,
    evaluate,
    like,
    reads,
    unlabelled,
)
from pymc_auxspline.model.table_ops import IntegralsOp, TableOp, ValuesOp
from pymc_auxspline.numerics.basis import DRIFT_ENTRIES
from pymc_auxspline.numerics.foreign import address_of_function
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.piecewise import row_length
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.general.density import FIRST_SCALE, Density, call_compiled
from pymc_auxspline.steps.functions import Point, add_up, log_factors
from pymc_auxspline.steps.reading import Reading
from pymc_auxspline.steps.terms import ModelSurface, ModelTerm

# A curve that is read elsewhere has nodes at this many even places. If it is read at random places,
# it also has them at that many quantiles of its x.
EVEN_NODES, QUANTILE_NODES = 48, 24
# It has a node at each fixed place too, up to this many.
MOST_NODES = 2000
# Nodes are no closer than this share of the domain.
LEAST_GAP = 1e-7
# What Python may raise at a wild point. The density is then taken to be zero, as NUTS takes it.
WILD = (ArithmeticError, ValueError)


@dataclass
class Cut:
    """A spline or a whole surface, and the inputs that stand for it."""

    splines: list[ModelTerm]
    surface: ModelSurface | None
    own_rows: int = 0  # The values at its own x, if the model reads those.
    nodes: Floats = field(default_factory=lambda: np.empty(0))
    table_shape: tuple[int, int] = (0, 0)
    rows: Tensor = None
    table: Tensor | None = None
    draw: dict[Tensor, Tensor] = field(default_factory=dict)  # If the model reads its variables.

    @property
    def size(self) -> int:
        """The number of all its rows."""
        return self.own_rows + self.table_shape[0] * len(self.nodes)


def _outputs_of(graphs: Sequence[Tensor], kinds: type | tuple[type, ...]) -> list[Tensor]:
    return [one for one in ancestors(graphs) if one.owner and isinstance(one.owner.op, kinds)]


def _nodes(term: Term, graphs: Sequence[Tensor], tables: list[Tensor]) -> Floats:
    """Return the places at which a quadratic is to see a curve that is read through some tables."""
    lower, upper = term.domain
    gap = LEAST_GAP * (upper - lower)
    fixed, found = [np.empty(0)], [np.linspace(lower, upper, EVEN_NODES)]
    for value in _outputs_of(graphs, (ValuesOp, IntegralsOp)):
        for places in value.owner.inputs[2:] if value.owner.inputs[0] in tables else ():
            try:
                fixed.append(term.span.wrap(evaluate(places)))
            except UnknownInputError:
                found.append(
                    np.quantile(term.sites, np.linspace(0, 1, QUANTILE_NODES), method="nearest")
                )
    places = np.unique(np.concatenate(fixed))
    found.append(places[:: 1 + len(places) // MOST_NODES])
    nodes = np.unique(np.clip(np.concatenate(found), lower, upper - gap * term.space.periodic))
    return np.asarray(nodes[np.diff(nodes, prepend=-np.inf) > 0.5 * gap])


def _cut_spline(cut: Cut, graphs: list[Tensor]) -> list[Tensor]:
    """Put inputs in place of a spline's curves, and note them."""
    (own,) = cut.splines
    term, beta = own.frame.read(), own.model.rvs_to_values[own.beta]
    tables = [one for one in _outputs_of(graphs, TableOp) if reads(one.owner.inputs[0], [beta])]
    if tables:
        cut.nodes, cut.table = _nodes(term, graphs, tables), tables[0].type()
        room = max(len(term.intervals), len(cut.nodes))
        cut.table_shape = term.curves, row_length(term.space.degree, room)
        graphs = cut_at(graphs, dict.fromkeys(tables, cut.table))
    curves = own.curves_in(graphs, beta)
    cut.own_rows = term.curves * len(term.x) if curves or not tables else 0
    shape = (term.curves, len(term.x)) if term.settings.curves else (len(term.x),)
    cut.rows = pt.tensor(dtype="float64", shape=shape)
    return cut_at(graphs, dict.fromkeys(curves, cut.rows))


def _cut_surface(cut: Cut, graphs: list[Tensor]) -> list[Tensor]:
    """Put one input in place of a surface, whose parts enter only through their sum."""
    assert cut.surface is not None
    values = cut.surface.model.rvs_to_values
    cut.own_rows = len(cut.surface.read().plane.x)
    cut.rows = pt.tensor(dtype="float64", shape=(cut.own_rows,))
    inputs = dict.fromkeys(cut.surface.sums_in(graphs, values[cut.surface.knots]), cut.rows)
    for margin in cut.splines:
        zeros = pt.zeros(cut.own_rows, "float64")
        inputs |= dict.fromkeys(margin.curves_in(graphs, values[margin.beta]), zeros)
    graphs = cut_at(graphs, inputs)
    own = [cut.surface.knots, *(rv for margin in cut.splines for rv in margin.free.values())]
    if any(reads(graph, [values[rv] for rv in own]) for graph in graphs):
        raise ValueError(
            f"The model reads the variables of {cut.surface.name!r} themselves, which cannot then "
            "be sampled. Use only what `Surface` returned."
        )
    return graphs


def _cut_draw(cut: Cut, graphs: list[Tensor]) -> list[Tensor]:
    """Put inputs in place of a spline's z, gamma, beta and c, if the graphs still read any."""
    (term,) = cut.splines
    model, inputs = term.model, {}
    if not any(
        reads(graph, [model.rvs_to_values[rv] for rv in term.free.values()]) for graph in graphs
    ):
        return graphs
    for part, rv in term.parts.items():
        cut.draw[part] = plain = rv.type()
        if part in term.free:
            transform = model.rvs_to_transforms.get(rv)
            value = plain if transform is None else transform.forward(plain, *rv.owner.inputs)
            inputs[model.rvs_to_values[rv]] = value
    return cut_at(graphs, inputs)


class _Vector:
    """Some inputs, laid end to end."""

    def __init__(self, name: str) -> None:
        self.tensor = pt.dvector(name)
        self.size, self.starts = 0, dict[object, int]()
        self.shapes: dict[Tensor, tuple[int, ...]] = {}

    def add(self, key: object, shape: Sequence[int]) -> None:
        self.starts[key], self.shapes[key] = self.size, tuple(shape)
        self.size += math.prod(shape)

    def span(self, key: object) -> slice:
        return slice(self.starts[key], self.starts[key] + math.prod(self.shapes[key]))

    def stand_ins(self) -> dict[Tensor, Tensor]:
        """Return the part of the vector that each input is."""
        found = {}
        for key, shape in self.shapes.items():
            if isinstance(key, pt.Variable):
                part = self.tensor[self.span(key)] if shape else self.tensor[self.starts[key]]
                part = part.reshape(shape) if len(shape) > 1 else part
                part = pt.specify_shape(part, shape).astype(key.dtype)
                found[key] = like(key, part)
        return found


class GraphDensity:
    """The graph, and where each of its inputs is. It serves every chain."""

    def __init__(self, reading: Reading, point: Point, options: dict[str, object]) -> None:
        """Cut the graph. The point gives only the shapes of the variables."""
        model = self.model = reading.model
        self.options, self.has_gradient = options, reading.has_gradient
        self.cuts = [Cut(one.margins_among(reading.terms), one) for one in reading.surfaces]
        margins = [term for cut in self.cuts for term in cut.splines]
        self.cuts += [Cut([term], None) for term in reading.terms if term not in margins]
        self.variables = [model.rvs_to_values[rv] for rv in reading.variables]
        self.moves_drift = reading.together and reading.has_gradient

        own = [rv for term in reading.terms for rv in term.parts.values()]
        factors = log_factors(model, [*own, *(one.knots for one in reading.surfaces)])
        graphs = [self._scales(), *factors]
        for cut in self.cuts:
            graphs = (_cut_spline if cut.surface is None else _cut_surface)(cut, graphs)
        for cut in self.cuts:
            graphs = graphs if cut.surface else _cut_draw(cut, graphs)
        scales, *factors = graphs
        self.sheared = [value for value in self.variables if not reads(scales, [value])]
        self.scale_count = sum(self._scales_of(cut) for cut in self.cuts)
        sums = pt.tensor(dtype="float64", shape=(self.scale_count, 3))
        outputs = self._outputs(factors, scales, sums)
        self._lay_out(outputs, sums, point)

    def _scales_of(self, cut: Cut) -> int:
        return sum(term.curves for term in cut.splines) + (cut.surface is not None)

    def _scales(self) -> Tensor:
        """Return the scale of each curve, and the sd of each surface's heights."""
        parts = []
        for cut in self.cuts:
            parts += [pt.atleast_1d(term.scale) for term in cut.splines]
            parts += [] if cut.surface is None else [pt.atleast_1d(cut.surface.sd)]
        return unlabelled(self.model.replace_rvs_by_values([pt.concatenate(parts)]))[0]

    def has_drift(self, cut: Cut) -> bool:
        """Tell whether the model may read a term's drift beyond the data."""
        return cut.table is not None and cut.splines[0].frame.read_settings().space().drift

    def _outputs(self, factors: list[Tensor], scales: Tensor, sums: Tensor) -> list[Tensor]:
        """Return the parts of a result. The factors that read nothing which moves are left out."""
        curves = [cut.rows for cut in self.cuts] + [
            cut.table for cut in self.cuts if cut.table_shape[0]
        ]
        draws = [part for cut in self.cuts for part in cut.draw.values()]
        tangled = [one for one in factors if reads(one, draws)]
        plain = [
            one for one in factors if one not in tangled and reads(one, curves + self.variables)
        ]
        free, squares, level = sums[:, 0], sums[:, 1], sums[:, 2]
        plain.append(
            -(
                free * pt.log(scales) + 0.5 * squares / scales**2 + pt.log1p((level / scales) ** 2)
            ).sum()
        )
        for cut in self.cuts:
            if self.moves_drift and cut.table is not None and self.has_drift(cut):
                plain.append(-0.5 * (cut.table[:, 1 : 1 + DRIFT_ENTRIES] ** 2).sum())
        totals = [rewrite_pregrad(add_up(one)) for one in (plain, tangled)]

        def gradients(total: Tensor, inputs: list[Tensor]) -> list[Tensor]:
            if not (self.has_gradient and inputs):
                return [pt.zeros_like(one) for one in inputs]
            return list(pytensor.grad(total, inputs, disconnected_inputs="ignore"))

        self.gradients = dict(
            zip(curves + self.variables, gradients(totals[0], curves + self.variables), strict=True)
        )
        for value, more in zip(
            self.variables, gradients(totals[1], self.variables * bool(tangled)), strict=False
        ):
            self.gradients[value] += more
        return [*totals, scales]

    def _lay_out(self, outputs: list[Tensor], sums: Tensor, point: Point) -> None:
        """Place every input in the point or among the data, and join the outputs."""
        inputs = self.inputs = _Vector("point")
        for cut in self.cuts:
            inputs.add(("rows", id(cut)), (0,))
            if cut.own_rows:
                inputs.add(cut.rows, cut.rows.type.shape)
            inputs.add(("nodes", id(cut)), (cut.size - cut.own_rows,))
        self.first_rows = [inputs.starts["rows", id(cut)] for cut in self.cuts]
        for value in self.variables:
            inputs.add(value, point[value.name].shape)
        for cut in self.cuts:
            if cut.table is not None:
                inputs.add(cut.table, cut.table_shape)
        self.moving = inputs.size
        gradients = [
            self.gradients[key] if key in self.gradients else pt.zeros(shape)
            for key, shape in inputs.shapes.items()
            if math.prod(shape)
        ]
        parts = unlabelled([*outputs, *gradients])
        result = pt.concatenate([one.astype("float64").ravel() for one in parts])

        inputs.add(sums, sums.type.shape)
        self.first_sum = inputs.starts[sums]
        for cut in self.cuts:
            for part, value in cut.draw.items():
                term = cut.splines[0].frame.read()
                assert term is not None
                shapes = {"beta": (*term.loc.shape, term.size), "c": term.loc.shape}
                inputs.add(value, shapes.get(part, (len(term.intervals),)))
        above = set(ancestors([result]))
        self.held = [
            one for one in self.model.value_vars if one in above and one not in self.variables
        ]
        for value in self.held:
            inputs.add(value, point[value.name].shape)
        self.data = _Vector("data")
        for value in ancestors([result]):
            if isinstance(value, SharedVariable) and hasattr(value.type, "shape"):
                self.data.add(value, value.get_value(borrow=True).shape)
        stand_ins = inputs.stand_ins() | self.data.stand_ins()
        (self.result,) = unlabelled([graph_replace(result, stand_ins, strict=False)])
        del self.gradients

    def suits_the_data(self) -> bool:
        """Tell whether every `pm.Data` still has the shape that the function was made for."""
        return all(
            one.get_value(borrow=True).shape == shape for one, shape in self.data.shapes.items()
        )

    def __getstate__(self) -> dict[str, object]:
        """Leave the function behind. PyTensor has cached it on disk."""
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    def _function(self, options: dict[str, object]) -> pytensor.compile.Function:
        with self.model, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot cache compiled function")
            inputs = [self.inputs.tensor, self.data.tensor]
            return compile_graph(inputs, [self.result], on_unused_input="ignore", **options)

    @functools.cached_property
    def _compiled(self) -> tuple[Callable[..., list[Floats]], int]:
        """The function, and its address unless it must be called through Python."""
        options = self.options | {"mode": self.options.get("mode") or "NUMBA"}
        try:
            function = self._function(options)
            compiled = getattr(function.vm, "jit_fn", None)
            is_plain = hasattr(compiled, "overloads") and len(function.maker.fgraph.inputs) == 2
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Cannot cache compiled function")
                return function, address_of_function(compiled) if is_plain else 0
        except (NumbaError, NotImplementedError) as error:
            logging.getLogger("pymc.auxspline").warning(
                "Numba cannot compile this model (%s), so sampling will be slow.",
                type(error).__name__,
            )
            return self._function(
                self.options | {"mode": pytensor.compile.Mode("cvm", "fast_run")}
            ), 0

    def places_of(self, values: Sequence[Tensor]) -> Ints:
        """Return where some inputs are in the point."""
        spans = (self.inputs.span(value) for value in values)
        return np.concatenate([np.empty(0, np.int64), *(np.r_[span] for span in spans)])

    def drift_places(self, cut: Cut) -> Ints:
        """Return where a term's drift is in the point, with a row for each curve."""
        return self.places_of([cut.table]).reshape(cut.table_shape)[:, 1 : 1 + DRIFT_ENTRIES]

    def start_chain(self) -> Density:
        """Return the function for one chain, with the data as they are now."""
        function, address = self._compiled
        drifts = [self.drift_places(cut).ravel() for cut in self.cuts if self.has_drift(cut)]
        data = [one.get_value(borrow=True).ravel() for one in self.data.shapes]
        first_gradient = FIRST_SCALE + self.scale_count
        result = np.zeros(first_gradient + self.moving)
        density = Density(
            evaluate=call_compiled,
            address=address,
            point=np.zeros(self.inputs.size),
            data=np.concatenate([np.empty(0), *data]),
            result=result,
            scales=result[FIRST_SCALE:first_gradient],
            gradient=result[first_gradient:],
            others=np.concatenate([self.places_of(self.variables), *drifts * self.moves_drift]),
            variables=len(self.places_of(self.variables)),
            first_sum=self.first_sum,
        )

        def call_python(*_: object) -> None:
            try:
                density.result[:] = function(density.point, density.data)[0]
            except WILD:
                density.result[:] = np.nan

        if not address:
            density.evaluate = call_python
        return density
