"""Joining the engine to a PyMC model that has been read.

It makes the record from the reading. For each draw it then loads PyMC's point into the sampler, and
stores the sampler's new state as a point.
"""

import dataclasses

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace
from scipy import sparse

from pymc_auxspline.components.base import Component, Predictor
from pymc_auxspline.components.drift import Drift
from pymc_auxspline.components.latent import LatentAR
from pymc_auxspline.components.linear import Linear
from pymc_auxspline.components.spikes import RowSpikes
from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.components.surface import SurfaceTerm
from pymc_auxspline.data.design import Rows
from pymc_auxspline.model.autoregressive import ARNormalRV
from pymc_auxspline.model.graphs import Tensor, evaluate, reads
from pymc_auxspline.model.spikes import SpikesRV
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.model.walks import WalksRV
from pymc_auxspline.numerics.expressions import ONE, Expression, expression
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.numerics.links import LINKS
from pymc_auxspline.sampler.chain import LIKELIHOOD, TABLE
from pymc_auxspline.sampler.linear import LinearState
from pymc_auxspline.sampler.resolution import find_resolutions
from pymc_auxspline.sampler.surface.update import SurfaceState
from pymc_auxspline.sampler.term.spline import Attachment
from pymc_auxspline.spec.engine import finite_offset, fixed_shares, make_sampler
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.steps.functions import (
    Cached,
    CompileOptions,
    Point,
    PointFunction,
    add_up,
    log_factors,
)
from pymc_auxspline.steps.points import Seen, TermBinding
from pymc_auxspline.steps.reading import Block, Reading, one_in_each_row
from pymc_auxspline.steps.terms import ModelSurface, ModelTerm, surfaces_of


def _component(block: Block, matrix: sparse.csr_array) -> Component:
    node = block.rv.owner
    name = block.rv.name
    ones = np.ones(matrix.shape[1])
    if isinstance(node.op, SpikesRV):
        return RowSpikes(name)
    if isinstance(node.op, WalksRV):
        return Drift(name, matrix, block.sd, evaluate(node.inputs[-1]))
    if isinstance(node.op, ARNormalRV):
        time, _, series = map(evaluate, node.inputs[-3:])
        times = time if time.ndim else ones.cumsum()
        return LatentAR(name, times, block.sd, block.rho, series=series, design=matrix)
    return Linear(name, matrix, 0.0 * ones, ones, block.mean, block.sd)  # `load` sets the vectors.


class Binding:
    """The functions through which an engine sees the rest of the model. They serve every chain."""

    def __init__(self, reading: Reading, owned: list[set[str]], options: CompileOptions) -> None:
        model, self.reading = reading.model, reading

        def cached(graph: Tensor | None) -> Cached | None:
            return None if graph is None else Cached(model, reading.in_values(graph), options)

        self.terms = [
            TermBinding(*pair, options) for pair in zip(reading.terms, owned, strict=True)
        ]
        given = [graph.astype("float64").sum() for graph in reading.given]
        self.given = cached(pt.stack(given) if given else None)
        self.offsets = [cached(graph) for graph in reading.offsets]
        self.priors = [(cached(block.centre), cached(block.log_width)) for block in reading.blocks]
        self.y = cached(reading.y if len(reading.factors) > 1 else None)
        self.classes = cached(
            reading.sums.known.get("outliers") if reading.outliers is None else None
        )
        self.other_factors = self._other_factors(options)

    def _other_factors(self, options: CompileOptions) -> PointFunction | None:
        """Return the factors that read the claimed scalars, but that the record cannot say."""
        reading, model = self.reading, self.reading.model
        said = [
            *reading.factors,
            *(part for term in reading.terms for part in term.parts.values()),
            *(block.rv for block in reading.blocks),
        ]
        said += [rv for rv, scalar in reading.scalars.items() if scalar.prior is not None]
        values = [model.rvs_to_values[rv] for rv in reading.scalars]
        factors = [
            one for one in (log_factors(model, said) if values else ()) if reads(one, values)
        ]
        if not factors:
            return None
        vector = pt.dvector("scalars")
        total = graph_replace(
            add_up(factors), {value: vector[i] for i, value in enumerate(values)}, strict=False
        )
        return PointFunction(model, [vector], total, options)

    @property
    def functions(self) -> list[PointFunction]:
        """All that read a point."""
        fixed = [function for term in self.terms for function in term.fixed.values()]
        priors = [function for pair in self.priors for function in pair]
        found = [
            self.given,
            self.y,
            self.classes,
            self.other_factors,
            *self.offsets,
            *fixed,
            *priors,
        ]
        return [f for f in found if f is not None]

    def _term(self, term: ModelTerm, attachment: Attachment) -> SplineTerm:
        stored, scales = StoredTerm(term.frame.read()), self.reading.scales[term]
        in_surface = any(one.margins_among([term]) for one in surfaces_of(term.model))
        return SplineTerm(
            term.name,
            stored,
            scales,
            f"{term.name}_x",
            record=False,
            attachment=attachment,
            is_margin=in_surface,
        )

    def _knots(self, block: Block, matrix: sparse.csr_array) -> Component:
        """Return the knots of a surface."""
        stored = ModelSurface(self.reading.model, block.rv).read()
        return SurfaceTerm(block.rv.name, stored, block.sd, reading=one_in_each_row(matrix))

    def make_spec(self, point: Point) -> Spec:
        """Return the record, for the data as they are now and the other variables at a point."""
        reading, shapes = self.reading, self.reading.shapes()
        assert reading.family is not None
        y = self.y.at(point) if self.y else evaluate(reading.y)
        known = {
            key: evaluate(graph) for key, graph in reading.sums.known.items() if key != "outliers"
        }
        columns = {key: values for key, values in known.items() if values.ndim and values.size > 1}
        predictors = [Predictor(number) for number in reading.numbers]
        for p, offset in enumerate(self.offsets):
            if offset is not None and (p or offset.needs or offset.at(point).any()):
                columns[f"offset_{p}"] = np.broadcast_to(offset.at(point), y.shape)
                predictors[p] = predictors[p].plus(offset=Expression(f"offset_{p}"))
        for block in reading.blocks:
            (matrix,) = reading.design(reading.leaf(block.rv), shapes).matrices.values()
            if block.rv in reading.sums_of_knots:
                own = self._knots(block, matrix)
            else:
                own = _component(block, matrix)
            predictors[block.parameter] = predictors[block.parameter].plus(own)
        for term in reading.terms:
            attachment = reading.attach(term, shapes)
            component = self._term(term, attachment)
            for p in attachment.parameters:
                predictors[p] = predictors[p].plus(component)
        return Spec(
            name=next(one.name for one in reading.factors if one in reading.model.observed_RVs),
            y=y,
            family=reading.family,
            link=LINKS[reading.link],
            predictors=tuple(predictors),
            rows=Rows(len(y), columns),
            scalars=tuple(reading.scalars.values()),
            known={
                key: Expression(key) if key in columns else expression(one.item())
                for key, one in known.items()
            },
            outliers=None if reading.outliers is None else reading.outliers.name,
        )

    def bind(self, point: Point, rng: np.random.Generator, may_be_exact: bool) -> "BoundSampler":
        """Return one chain's sampler."""
        bound = BoundSampler(self, point, rng, may_be_exact)
        recorded = [term for term in self.reading.terms if term.name in term.model.named_vars]
        values = sum(evaluate(term.frame.training_x).size * term.curves for term in recorded)
        bound.sampler.effort.note_pymc(values)
        return bound


def _without_locs(spec: Spec) -> tuple[Spec, Array]:
    """Take the terms' `loc` out of the numbers and the offsets, since a component holds its own.

    Return the record, and what is to be added to the offsets as the graph has them.
    """
    shares = fixed_shares(spec)
    predictors = list(spec.predictors)
    columns = dict(spec.rows.values)
    for p, share in enumerate(shares):
        if np.ptp(share) == 0.0:
            predictors[p] = dataclasses.replace(
                predictors[p], number=predictors[p].number - float(share[0])
            )
        else:
            columns[f"offset_{p}"] = columns.get(f"offset_{p}", 0.0) - share
            predictors[p] = dataclasses.replace(predictors[p], offset=Expression(f"offset_{p}"))
            shares[p] = 0.0
    return dataclasses.replace(
        spec, predictors=tuple(predictors), rows=Rows(spec.rows.size, columns)
    ), shares


class BoundSampler:
    """One chain's sampler, which takes its state from a point and gives each draw back as one."""

    def __init__(
        self, binding: Binding, point: Point, rng: np.random.Generator, may_be_exact: bool = True
    ) -> None:
        self.binding = binding
        self.reading = binding.reading
        values = binding.reading.model.rvs_to_values
        for function in binding.functions:
            function.forget()
        self.spec, self.locs = _without_locs(binding.make_spec(point))
        self.sampler = make_sampler(self.spec, rng, may_be_exact)
        sampler = self.sampler
        self.terms = [sampler.named_terms[term.name] for term in self.reading.terms]
        sampler.set_resolutions(
            {term.name: float(term.resolution.get_value()) for term in self.reading.terms}
        )
        self.scalars = {
            values[rv].name: sampler.table.place(Expression(scalar.free_name))
            for rv, scalar in self.reading.scalars.items()
        }
        self.blocks = [
            (values[block.rv].name, block, sampler.components[block.rv.name])
            for block in self.reading.blocks
        ]
        if (others := binding.other_factors) is not None:
            places = list(self.scalars.values())
            sampler.scalars.other_factors = lambda: float(others(sampler.table.values[places]))
        self.outputs = sampler.allocate(1)
        sampler.record_to(self.outputs)
        for function in binding.functions:
            function.forget()
        self.seen = Seen()

    def find_resolutions(self) -> dict[str, float]:
        """Return the terms' resolutions. It uses up the chain."""
        return find_resolutions(self.sampler)

    def gain(self, block: Block) -> float:
        """Return what multiplies a block's variable, for the scalars as they are now."""
        return 1.0 if block.gain == ONE else float(block.gain.evaluate(self.sampler.table.look_up))

    def _take_others(self, point: Point) -> None:
        """Bring the sampler up to date with the variables that are not its own."""
        binding, sampler, likelihood = self.binding, self.sampler, self.sampler.likelihood
        if binding.given is not None:
            for name, value in zip(
                self.reading.given.values(), binding.given.at(point), strict=True
            ):
                sampler.set_input(name, value)
        if binding.other_factors is not None:
            binding.other_factors.bind(point)
        changed = False
        for p, offset in enumerate(binding.offsets):
            if offset is not None and offset.update(point):
                likelihood.offsets[p], changed = finite_offset(offset.value) + self.locs[p], True
        if binding.y is not None and binding.y.update(point):
            likelihood.y[:], changed = binding.y.value, True
        if binding.classes is not None and binding.classes.update(point):
            likelihood.set_latent(binding.classes.value, False)
        likelihood.version += changed

    def load(self, point: Point) -> bool:
        """Make a point the sampler's state. Return False if some term's knots are not allowed."""
        if not (changed := self.seen.changes(point)):
            return True
        sampler, outliers, allowed = self.sampler, self.reading.outliers, True
        self._take_others(point)
        for name, place in self.scalars.items():
            sampler.table.values[place] = point[name]
        sampler.hand_over()
        for (name, block, state), (centre, width) in zip(
            self.blocks, self.binding.priors, strict=True
        ):
            assert isinstance(state, LinearState | SurfaceState)
            if centre is not None and isinstance(state, LinearState):
                state.centre[:] = np.broadcast_to(centre.at(point), point[name].shape).ravel()
            if width is not None and isinstance(state, LinearState):
                state.width[:] = np.exp(np.broadcast_to(width.at(point), point[name].shape)).ravel()
            state.take(self.gain(block) * point[name].ravel())
        if outliers is not None and outliers.name in changed:
            sampler.likelihood.set_latent(point[outliers.name], True)
        for binding, term in zip(self.binding.terms, self.terms, strict=True):
            if not binding.is_new(point, changed):
                continue
            binding.condition(term, point)
            if not term.take(binding.read(point)):
                allowed = False
                self.seen.clear()
        sampler.add_up()
        return allowed

    def store(self, point: Point) -> Point:
        """Return a point that holds the draw which was recorded last."""
        outputs, ours = self.outputs, Point()
        for binding, term in zip(self.binding.terms, self.reading.terms, strict=True):
            ours |= binding.write(outputs[term.name], point)
        table = outputs[TABLE]["table_draws"]
        for name, place in self.scalars.items():
            ours[name] = np.array(table[0, place])
        for name, block, _ in self.blocks:
            ours[name] = (outputs[block.rv.name]["draws"] / self.gain(block)).reshape(
                point[name].shape
            )
        if self.reading.outliers is not None:
            ours[self.reading.outliers.name] = outputs[LIKELIHOOD]["class_draws"][0].copy()
        self.seen.update(ours)
        return point | ours
