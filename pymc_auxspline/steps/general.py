"""Joining the general sampler to a PyMC model: loading a point, and storing a draw as one."""

import dataclasses
from typing import Any

import numpy as np
from pymc.distributions.transforms import ZeroSumTransform

from pymc_auxspline.model.intervals import find_start
from pymc_auxspline.model.variables import TermRV
from pymc_auxspline.numerics.basis import DRIFT_ENTRIES
from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Ints
from pymc_auxspline.sampler.general.chain import GeneralSampler, Placed, Together
from pymc_auxspline.sampler.general.fitting import Others
from pymc_auxspline.sampler.knots.state import Draw
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.sampler.resolution import find_general_resolutions
from pymc_auxspline.sampler.surface.update import SurfaceState
from pymc_auxspline.sampler.term.spline import Attachment, SplineState
from pymc_auxspline.steps.density import Cut, GraphDensity
from pymc_auxspline.steps.functions import Point
from pymc_auxspline.steps.points import Seen, TermBinding
from pymc_auxspline.steps.reading import Reading, find_likelihood, is_normal
from pymc_auxspline.steps.terms import ModelTerm

# A variable with at most this many entries is most likely a hyperparameter, or a few slopes.
FEW_ENTRIES = 8
# Of those entries, so many are treated as such.
MOST_ALONE = 48
TRAJECTORY_STATS = ("diverging", "n_steps", "acceptance_rate", "tree_depth", "step_size")


class GeneralBinding:
    """The density through which the general sampler sees a model. It serves every chain."""

    def __init__(
        self,
        reading: Reading,
        owned: list[set[str]],
        options: dict[str, object],
        point: Point,
        nuts: dict[str, Any],
    ) -> None:
        self.reading, self.nuts = reading, nuts
        self.terms = [
            TermBinding(*pair, options) for pair in zip(reading.terms, owned, strict=True)
        ]
        self.graph = GraphDensity(reading, point, options)
        model = reading.model
        others = (rv for rv in model.free_RVs if not isinstance(rv.owner.op, TermRV))
        left = any(rv.dtype.startswith("float") and rv not in reading.variables for rv in others)
        self.prefix = f"{reading.label}_" if left else ""

    def bind(self, point: Point, rng: np.random.Generator, may_be_exact: bool) -> "BoundGeneral":
        """Return one chain's sampler."""
        if not self.graph.suits_the_data():
            self.graph = GraphDensity(self.reading, point, self.graph.options)
        return BoundGeneral(self, rng)


def _spline(own: ModelTerm, cut: Cut, table: Table, keeps_draw: bool) -> SplineState:
    term = dataclasses.replace(own.frame.read(), nodes=cut.nodes)
    curves = len(term.sites) * np.arange(term.curves)[:, None]
    at_rows = (curves + term.site_of_row).ravel()[: cut.own_rows]
    reads = np.append(at_rows, curves + term.sites.searchsorted(cut.nodes))[None]
    scales = [Expression(f"{own.name}/{curve}") for curve in range(term.curves)]
    c = np.full(term.curves, float(len(term.x)))
    first = Draw(*find_start(own.frame.read()), np.zeros((term.curves, term.size)), c)
    state = SplineState(
        term, Attachment((0,), reads, np.ones(reads.shape)), table, scales, first, False
    )
    state.is_margin, state.keeps_draw = cut.surface is not None, keeps_draw
    return state


def _place(graph: GraphDensity) -> list[Placed]:
    found, first_scale, starts = [], 0, graph.inputs.starts
    for cut, first_row in zip(graph.cuts, graph.first_rows, strict=True):
        table = Table({})
        keeps_draw = bool(cut.draw) or (graph.has_drift(cut) and not graph.moves_drift)
        states: dict[str, ComponentState] = {
            own.name: _spline(own, cut, table, keeps_draw) for own in cut.splines
        }
        if cut.surface is not None:
            stored, sd = cut.surface.read(), Expression("sd")
            knots = SurfaceState(0, stored.plane, None, stored.log_prior, table, sd, False)
            states[cut.surface.knots.name] = knots
        first_draw = starts[cut.draw["z"]] if cut.draw else -1
        where = first_row, first_scale, first_draw, starts.get(cut.table, 0), cut.table_shape
        found.append(Placed(states, table, *where, cut.nodes))
        first_scale += sum(own.curves for own in cut.splines) + (cut.surface is not None)
    return found


def _others(graph: GraphDensity, places: Ints) -> Others:
    """Describe the other variables, whose entries are at some places in the point."""
    transforms = {
        value: graph.model.rvs_to_transforms.get(graph.model.values_to_rvs[value])
        for value in graph.variables
    }
    few = [value for value in graph.variables if len(graph.places_of([value])) <= FEW_ENTRIES]
    unbounded = [
        value for value, one in transforms.items() if isinstance(one, ZeroSumTransform | None)
    ]
    return Others(
        sheared=np.isin(places, graph.places_of(graph.sheared)),
        alone=np.isin(places, graph.places_of(few)[:MOST_ALONE]),
        unbounded=np.isin(places, graph.places_of(unbounded)),
    )


class BoundGeneral:
    """One chain's sampler, which takes its state from a point and gives each draw back as one."""

    def __init__(self, binding: GeneralBinding, rng: np.random.Generator) -> None:
        self.binding, self.reading, graph = binding, binding.reading, binding.graph
        density, together = graph.start_chain(), None
        if self.reading.together:
            together = Together(_others(graph, density.others), graph.has_gradient, **binding.nuts)
        self.sampler = GeneralSampler(density, _place(graph), together, rng)
        self.terms = [self.sampler.named_terms[term.name] for term in self.reading.terms]
        self.sampler.set_resolutions(
            {term.name: float(term.resolution.get_value()) for term in self.reading.terms}
        )
        self.views = {
            value.name: density.point[graph.inputs.span(value)].reshape(graph.inputs.shapes[value])
            for value in (*graph.variables, *graph.held)
        }
        self.drifts = {
            cut.splines[0]: graph.drift_places(cut) for cut in graph.cuts if graph.has_drift(cut)
        }
        values = self.reading.model.rvs_to_values
        self.surfaces = {values[one.knots].name: one.knots.name for one in self.reading.surfaces}
        self.outputs = self.sampler.record_one()
        for term in binding.terms:
            term.forget()
        self.seen = Seen()
        names = TRAJECTORY_STATS if self.sampler.turns.trajectories else ()
        self.stat_names = [binding.prefix + name for name in names]

    def find_resolutions(self) -> dict[str, float]:
        """Return the terms' resolutions. It uses up the chain."""
        normal = {}
        for term in self.reading.terms:
            found = find_likelihood(term.model, term.dependents())
            if found is None or not found[0].heavy_tailed:
                normal[term.name] = is_normal(term)
        return find_general_resolutions(self.sampler, normal)

    def trajectory_stats(self) -> dict[str, float]:
        """Return the statistics of the last draw's trajectories, under the names that NUTS has.

        If the model has a NUTS step of its own, they start with the name of a term instead.
        """
        diverged, steps, acceptance, depth, step_size = self.sampler.turns.report.tolist()
        values = diverged > 0.0, steps, acceptance / max(steps, 1.0), int(depth), step_size
        return dict(zip(self.stat_names, values, strict=False))

    def load(self, point: Point) -> bool:
        """Make a point the sampler's state. Return False if some term's knots are not allowed."""
        if not (changed := self.seen.changes(point)):
            return True
        sampler, allowed = self.sampler, True
        for name in changed & self.views.keys():
            self.views[name][...] = point[name]
        each = zip(self.binding.terms, self.reading.terms, self.terms, strict=True)
        new = [one for one in each if one[0].is_new(point, changed)]
        if not new and changed.isdisjoint(self.surfaces):
            return True
        sampler.read_scales()
        for name, component in self.surfaces.items():
            surface = sampler.components[component]
            assert isinstance(surface, SurfaceState)
            surface.take(point[name])
        for binding, own, term in new:
            binding.condition(term, point)
            draw = binding.read(point)
            if own in self.drifts:
                sampler.density.point[self.drifts[own]] = draw.beta[:, -DRIFT_ENTRIES:]
            allowed &= term.take(draw)
        if allowed:
            sampler.add_up()
        else:
            self.seen.clear()
        return allowed

    def store(self, point: Point) -> Point:
        """Return a point that holds the draw which was recorded last."""
        ours = Point()
        for binding, term in zip(self.binding.terms, self.reading.terms, strict=True):
            ours |= binding.write(self.outputs[term.name], point)
        for name, component in self.surfaces.items():
            ours[name] = self.outputs[component]["draws"][0].copy()
        for value in self.binding.graph.variables:
            ours[value.name] = self.views[value.name].copy()
        self.seen.update(ours)
        return point | ours
