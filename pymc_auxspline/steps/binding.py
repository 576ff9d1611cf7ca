"""From a reading of the model to an engine, and between the engine's state and a point."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from pymc_auxspline.likelihoods.autoregressive import Autoregressive
from pymc_auxspline.likelihoods.base import Likelihood
from pymc_auxspline.model.graphs import Tensor, evaluate, evaluate_all
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.engine import Engine, Schedule
from pymc_auxspline.sampler.linear import Block
from pymc_auxspline.sampler.predictors.base import Parameters, Predictor
from pymc_auxspline.sampler.predictors.general import GeneralPredictor, KnownView
from pymc_auxspline.sampler.predictors.normal import NormalPredictor
from pymc_auxspline.sampler.scalars import Scalars
from pymc_auxspline.sampler.state import Draw
from pymc_auxspline.sampler.updater import Attachment, Outcome
from pymc_auxspline.steps.algebra import Addends, is_number, total
from pymc_auxspline.steps.functions import (
    Cached,
    Codec,
    GraphView,
    Point,
    PointFunction,
    add_up,
    log_factors,
    reads,
)
from pymc_auxspline.steps.reading import Reading, number_of
from pymc_auxspline.steps.terms import ModelTerm


class TermBinding:
    """One term's variables in a point. Those that are not free come from their graphs."""

    def __init__(self, term: ModelTerm, owned: set[str], options: dict[str, Any]) -> None:
        model = term.model
        self.codecs = {part: Codec(model, rv) for part, rv in term.free.items()}
        self.fixed = {
            part: Cached(model, model.replace_rvs_by_values([value])[0], options)
            for part, value in term.parts.items()
            if part not in self.codecs
        }
        self.written = [
            (codec, part) for part, codec in self.codecs.items() if part in owned | {"beta"}
        ]

    def is_new(self, point: Point, changed: set[str]) -> bool:
        """Tell whether a point, in which some variables have changed, holds another draw."""
        moved = [function.update(point) for function in self.fixed.values()]
        return any(moved) or any(codec.name in changed for codec in self.codecs.values())

    def read(self, point: Point) -> Draw:
        """Return the draw at a point, after `is_new`."""
        parts = {part: function.value for part, function in self.fixed.items()}
        parts |= {part: codec.read(point) for part, codec in self.codecs.items()}
        c, beta = np.array(parts["c"], float).reshape(-1), np.array(parts["beta"], float)
        z, gamma = np.array(parts["z"], np.int64), np.array(parts["gamma"], float)
        return Draw(z, gamma, beta.reshape(len(c), -1), c)


class Binding:
    """The functions through which an engine sees the rest of the model."""

    def __init__(self, reading: Reading, owned: list[set[str]], options: dict[str, Any]) -> None:
        model, self.reading = reading.model, reading
        self.terms = [
            TermBinding(*pair, options) for pair in zip(reading.terms, owned, strict=True)
        ]
        self.scalars = [model.rvs_to_values[rv] for rv in reading.scalars]
        self.blocks = [model.rvs_to_values[block.rv] for block in reading.blocks]
        self.view = None if reading.form else GraphView(reading.terms[0], options)
        self.knobs = self._knobs(options)

        def cached(graph: Tensor | None) -> Cached | None:
            return None if graph is None else Cached(model, graph, options)

        self.offsets = [cached(self._offset(addends)) for addends in reading.parameters]
        self.priors = [
            [cached(total(part, False)) for part in block[-2:]] for block in reading.blocks
        ]
        classes = reading.form.classes if reading.form and reading.outliers is None else None
        self.classes = cached(classes)
        self.seen: Point = {}  # The engine's point, in arrays that nothing else changes.

    @property
    def functions(self) -> list[PointFunction]:
        """All that read a point."""
        fixed = [function for term in self.terms for function in term.fixed.values()]
        priors = [function for pair in self.priors for function in pair]
        found = [self.knobs, self.classes, *self.offsets, *fixed, *priors]
        return [f for f in found if f is not None] + (self.view.functions if self.view else [])

    def _knobs(self, options: dict[str, Any]) -> PointFunction:
        """Return the function that `sampler.scalars` describes, and then the blocks' gains."""
        reading, model, leaves = self.reading, self.reading.model, set(self.blocks)
        own = [term.beta for term in reading.terms]
        own += [reading.observed, *(block.rv for block in reading.blocks)]
        factors = log_factors(model, own) if self.scalars else []
        knobs = [add_up([factor for factor in factors if reads(factor, *self.scalars)])]
        knobs += [number_of(addends, leaves) for addends in reading.parameters]
        scales = model.replace_rvs_by_values([term.scale for term in reading.terms])
        for term, scale in zip(reading.terms, scales, strict=True):
            knobs += [scale[a] for a in range(term.curves)] if scale.ndim else [scale]
        gains = [1.0 if block.gain is None else block.gain.sum() for block in reading.blocks]
        for block, gain in zip(reading.blocks, gains, strict=True):
            knobs += [gain * total(block.mean, True), gain * pt.exp(total(block.log_sd, True))]
        graphs = [pt.as_tensor(knob) for knob in knobs]
        self.reach = [
            {i for i, knob in enumerate(graphs) if reads(knob, one)} for one in self.scalars
        ]
        output = pt.stack([pt.as_tensor(knob).astype("float64") for knob in knobs + gains])
        if not self.scalars:
            return Cached(model, output, options)
        vector = pt.dvector("scalars")
        entries = {value: vector[i] for i, value in enumerate(self.scalars)}
        return PointFunction(model, [vector], graph_replace(output, entries, strict=False), options)

    def _offset(self, addends: Addends) -> Tensor | None:
        """Return what is left of a parameter without its number, and with every leaf at zero."""
        reading, leaves = self.reading, set(self.blocks)
        kept = {g: k for g, k in addends.items() if not is_number(g) or reads(g, *leaves)}
        if not kept:
            return None
        shapes = reading.shapes([block.rv for block in reading.blocks])
        zeros = {value: pt.zeros(shapes[value], "float64") for value in self.blocks}
        zeros |= {value: pt.constant(0.0, dtype="float64") for value in self.scalars}
        for curve in reading.curves.values():
            length = curve.owner.inputs[0].shape[0]
            zeros[curve] = pt.zeros((*shapes[curve][:-1], length), "float64")
        graph = sum(coefficient * graph.astype("float64") for graph, coefficient in kept.items())
        return graph_replace(graph, zeros, strict=False)

    def build(self, point: Point, schedule: Schedule, rng: np.random.Generator) -> Engine:
        """Make an engine for the data as they are now."""
        reading = self.reading
        for function in self.functions:
            function.forget()
        self.seen.clear()
        self.parameters = parameters = Parameters(self._likelihood(), len(reading.parameters))
        self.rows = reading.rows() if reading.form else 0
        self._bind(point)
        arrays = [term.frame.read() for term in reading.terms]
        if self.view is not None:
            term = arrays[0]
            moves, self.values = tuple(range(term.curves)), []
            index = term.site_of_row + len(term.sites) * np.arange(term.curves)[:, None]
            predictor = GeneralPredictor(parameters, moves, [], self.view, len(term.x), rng)
            updaters = [predictor.add(term, Attachment(index))]
        else:
            shapes = reading.shapes([block.rv for block in reading.blocks])
            self.values = [
                Block(reading.designs(value, shapes)[0][block.which])
                for value, block in zip(self.blocks, reading.blocks, strict=True)
            ]
            self.shapes = [shapes[value] for value in self.blocks]
            places = [reading.attach(term, shapes) for term in reading.terms]
            predictors = self._predictors([moves for moves, _ in places], arrays, schedule, rng)
            updaters = [
                predictor.add(term, attachment)
                for predictor, term, (_, attachment) in zip(predictors, arrays, places, strict=True)
            ]
        for updater, own in zip(updaters, reading.terms, strict=True):
            if own.name in reading.model.named_vars:
                updater.effort.note_recording(len(updater.term.x) * own.curves)
        values = np.array([point[value.name] for value in self.scalars], float)
        scalars = Scalars(self._turn, values, parameters, updaters, self.values, rng, self.reach)
        return Engine(parameters, scalars, schedule)

    def __getstate__(self) -> dict[str, Any]:
        """Leave behind what belongs to one chain."""
        return {key: value for key, value in vars(self).items() if key != "parameters"}

    def _likelihood(self) -> Likelihood | None:
        reading, form = self.reading, self.reading.form
        if form is None:
            return None
        likelihood = form.kind(
            *evaluate_all([reading.model.rvs_to_values[reading.observed], *form.data])
        )
        if reading.outliers is not None:
            assert isinstance(likelihood, Autoregressive)
            likelihood.moves_classes = True
        return likelihood

    @property
    def _noise(self) -> Autoregressive:
        """The likelihood of a model with outliers."""
        assert isinstance(self.parameters.likelihood, Autoregressive)
        return self.parameters.likelihood

    def _predictors(
        self,
        moves: list[tuple[int, ...]],
        terms: list[Term],
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> list[Predictor]:
        """Make a predictor for each parameter, and one for each term that spans two."""
        likelihood, parameters = self.parameters.likelihood, self.parameters
        made: dict[tuple[tuple[int, ...], int], Predictor] = {}
        assert likelihood is not None
        keys = [(one, i if len(one) > 1 else 0) for i, one in enumerate(moves)]
        blocks = [((block.which,), 0) for block in self.reading.blocks]
        for key in sorted({*keys, *blocks}):
            own = [block for block, its in zip(self.values, blocks, strict=True) if its == key]
            several = any(
                term.curves > 1 for term, its in zip(terms, keys, strict=True) if its == key
            )
            exact = (
                schedule.normal and likelihood.normal and not (several and likelihood.correlated)
            )
            if key[0] == (0,) and exact:
                made[key] = NormalPredictor(parameters, own, rng)
            else:
                view, rows = KnownView(likelihood, key[0]), len(likelihood.y)
                made[key] = GeneralPredictor(parameters, key[0], own, view, rows, rng)
        return [made[key] for key in keys]

    def _turn(self, values: Floats) -> list[float]:
        knobs = self.knobs
        return (knobs.value if isinstance(knobs, Cached) else knobs(values)).tolist()

    def _bind(self, point: Point) -> None:
        """Bring the parameters up to date with the variables that are not ours."""
        parameters = self.parameters
        self.knobs.update(point) if isinstance(self.knobs, Cached) else self.knobs.bind(point)
        if self.view is not None and self.view.bind(point):
            parameters.version += 1
        for which, offset in enumerate(self.offsets):
            if offset is not None and offset.update(point):
                parameters.offsets[which] = np.broadcast_to(offset.value, self.rows).copy()
                parameters.version += 1
        if self.classes is not None and self.classes.update(point):
            self._noise.set_classes(self.classes.value)

    def changes(self, point: Point) -> set[str]:
        """Name the variables that differ from what was last loaded or stored, and note them.

        A chain in another process gets copies of what it wrote. Loading those again would round
        its state, and its draws would differ from those on one core.
        """
        changed = set()
        for name, value in point.items():
            seen = self.seen.get(name)
            if seen is not value and (
                seen is None or seen.tobytes() != np.asarray(value).tobytes()
            ):
                changed.add(name)
                self.seen[name] = np.array(value)
        return changed

    def load(self, engine: Engine, point: Point) -> bool:
        """Make a point the engine's state. Return False if some term's knots are not allowed."""
        if not (changed := self.changes(point)):
            return True
        self._bind(point)
        scalars, reading, sound = engine.scalars, self.reading, True
        for i, value in enumerate(self.scalars):
            scalars.values[i] = point[value.name]
        scalars.turn()
        gains = scalars.now[len(scalars.now) - len(self.blocks) :]
        for i, (block, (centre, width)) in enumerate(zip(self.values, self.priors, strict=True)):
            block.values = gains[i] * point[self.blocks[i].name].ravel()
            if centre is not None and centre.update(point):
                block.centre = np.broadcast_to(centre.value, self.shapes[i]).ravel()
            if width is not None and width.update(point):
                block.width = np.exp(np.broadcast_to(width.value, self.shapes[i])).ravel()
        if reading.outliers is not None:
            classes = point[reading.outliers.name]
            if not np.array_equal(classes, self._noise.classes):
                self._noise.set_classes(classes)
        for binding, updater in zip(self.terms, engine.terms, strict=True):
            if binding.is_new(point, changed) and not updater.take(binding.read(point)):
                sound = False
                self.seen.clear()
        for predictor in engine.predictors:
            predictor.touch()
        return sound

    def store(self, outcome: Outcome, point: Point) -> Point:
        """Return a point that holds an outcome, and the blocks and outliers as they are now."""
        now, ours = outcome.knobs, {}
        for binding, draw in zip(self.terms, outcome.draws, strict=True):
            for codec, part in binding.written:
                ours[codec.name] = codec.write(getattr(draw, part))
        for i, value in enumerate(self.scalars):
            ours[value.name] = np.array(outcome.scalars[i])
        for i, block in enumerate(self.values):
            values = block.values / now[i - len(self.blocks)]
            ours[self.blocks[i].name] = values.reshape(self.shapes[i])
        if self.reading.outliers is not None:
            ours[self.reading.outliers.name] = self._noise.classes.astype(np.int8)
        self.seen |= ours
        return point | ours

    def check(self, engine: Engine, before: Point, heights: list[float], after: Point) -> None:
        """Check the likelihood's change between two points against the model's own graph."""
        model, observed = self.reading.model, self.reading.observed
        assert observed is not None
        if not hasattr(self, "logp"):
            self.logp = model.logp([observed])
        try:
            found = [
                float(evaluate(self.logp, {value: point[value.name] for value in model.value_vars}))
                for point in (before, after)
            ]
        except ValueError:  # Without its stabilising rewrites, the graph may refuse a far point.
            return
        ours, theirs = heights[1] - heights[0], found[1] - found[0]
        if math.isfinite(theirs) and not abs(ours - theirs) < 1e-3 * (10.0 + abs(theirs)):
            raise RuntimeError(
                f"The likelihood of {observed.name!r} changed by {theirs:g}, and by {ours:g} as "
                "SplineStep read it. Please report this model. Meanwhile, write that likelihood "
                "as a pm.Potential, which is never read in this way."
            )
