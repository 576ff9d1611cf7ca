"""Fitting the general sampler's quadratic to some draws, and handing it to the moves.

This happens only in the search and while tuning. The moves are exact whatever it finds.
"""

import functools
import itertools
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, plain
from pymc_auxspline.numerics.moments import refresh_nodes
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.sampler.general import quadratic
from pymc_auxspline.sampler.general.curvature import (
    Curvature,
    Grid,
    Prober,
    Strand,
    measure,
    with_bounded_gains,
)
from pymc_auxspline.sampler.general.density import Conditional
from pymc_auxspline.sampler.general.quadratic import Reduced
from pymc_auxspline.sampler.general.refitting import Refit
from pymc_auxspline.sampler.general.turns import Turns, write_gradients
from pymc_auxspline.sampler.knots.state import make_room_for_factors
from pymc_auxspline.sampler.knots.sweep import refactor
from pymc_auxspline.sampler.term.spline import SplineState

# The curvature is averaged over as many draws as this many gradients allow, within these bounds.
GRADIENTS_IN_A_FIT, FEWEST_POINTS, MOST_POINTS = 500, 4, 32
# The mean score and the usual moves of the curves come from this many draws, and the metric from
# that many. With fewer than the last, the draws say nothing of the metric.
DRAWS_FOR_ROWS, DRAWS_FOR_METRIC, FEWEST_DRAWS = 32, 200, 12
# Before anything is measured, a row's sd is this share of its scale.
FIRST_SPREAD = 0.1
# A straight line is bent by this many sds before its curvature is measured.
SLIGHT_BEND = 0.1
# With more curves than this on one set of knots, a dense matrix in every move would cost more than
# the shear gains. The trajectories still have the shear.
MOST_SHEARED_CURVES = 3
# The queries of a term's tree between one change of its score and the next.
QUERIES_IN_A_TURN = 100


Item = TypeVar("Item")


class Others(NamedTuple):
    """What is known of each entry of the other variables."""

    sheared: Array  # It may follow the curves in a move of the knots, since no scale reads it.
    alone: Array  # Its variable has few entries.
    unbounded: Array  # Its variable ranges over the whole line, so is no sd or the like.


class Visit(NamedTuple):
    """One draw, as a fit needs it."""

    place: Floats  # All the rows, and then the other variables.
    held: Floats  # The end of the density's point, which has no gradient.
    scales: Floats


def _strands(own: Conditional) -> list[Strand]:
    rows = own.first_row + np.arange(len(own.y))
    if own.surfaces:
        return [
            Strand(rows, np.unique(x, return_inverse=True)[1]) for x in own.surfaces[0].points[:2]
        ]
    (term,) = own.splines
    curve, site = np.divmod(term.reads[0], len(term.chain.tree.x))
    is_node = np.arange(len(rows)) >= len(rows) - len(own.table) * len(own.nodes)
    kinds = 2 * curve + is_node
    each = (kinds == kind for kind in np.unique(kinds))
    return [Strand(rows[one], np.unique(site[one], return_inverse=True)[1]) for one in each]


def _spread(items: list[Item], most: int) -> list[Item]:
    """Return at most so many of some items, evenly spread from the last to the first."""
    return [items[round(i)] for i in np.linspace(len(items) - 1, 0, min(most, len(items)))]


class Fitter:
    """Fits one chain's quadratic, again and again."""

    def __init__(
        self, turns: Turns, others: Others, has_gradient: bool, rng: np.random.Generator
    ) -> None:
        self.turns, self.others, self.has_gradient, self.rng = turns, others, has_gradient, rng
        self.density, self.geometry = turns.density, turns.dynamics.geometry
        self.rows = sum(len(own.y) for own in turns.terms)
        self.first_held = len(self.density.gradient)
        strands = [_strands(own) for own in turns.terms]
        self.grid = Grid([one for own in strands for one in own], self.rows)
        spans = iter(self.grid.spans)
        self.spans = [[next(spans) for _ in own] for own in strands]
        self.sds, self.points = np.ones(self.rows + len(others.sheared)), FEWEST_POINTS
        self.evaluations, self.has_weights = 0, False
        self.refits = False  # Whether to set up `refitting`, if it applies.

    def visit(self) -> Visit:
        """Return the current draw."""
        density, point = self.density, self.density.point
        place = np.concatenate([point[: self.rows], point[density.others]])
        scales = density.scales
        return Visit(place, point[self.first_held :].copy(), scales.copy())

    def _gradients(self, visit: Visit, places: Floats2D) -> Floats2D:
        self.density.point[self.first_held :] = visit.held
        out = np.empty(places.shape)
        write_gradients(self.turns, plain(places), out)
        self.evaluations += len(places)
        return out

    def _own_rows(self, own: Conditional) -> slice:
        return slice(own.first_row, own.first_row + len(own.y))

    def _set_spreads(self, scales: Floats) -> None:
        """Guess the sd of each term's rows, from their weight and the number of coefficients."""
        for own in self.turns.terms:
            rows, scale = self._own_rows(own), scales[own.first_scale]
            size = max(sum(one.size for one in own.engine.predictors[0].components), 1)
            self.sds[rows] = FIRST_SPREAD * scale
            if self.has_weights:
                self.sds[rows] = np.sqrt(
                    size / (self.geometry.weights[rows].sum() + size / scale**2)
                )

    def _off_corners(self, place: Floats) -> Floats:
        """Move a draw to where a curve beyond the data has a second derivative.

        It has none at a straight line, whose chords are equal and whose drift has an sd of zero.
        """
        place = place.copy()
        place[self.rows :][self.density.variables :] = 0.0
        for own in self.turns.terms:
            bend = np.tile(np.linspace(0.0, 1.0, len(own.nodes)) ** 2, len(own.table))
            nodes = slice(own.first_row + len(own.y) - len(bend), own.first_row + len(own.y))
            place[nodes] += SLIGHT_BEND * self.sds[nodes] * bend
        return place

    def fit(self, visits: list[Visit]) -> None:
        """Fit the quadratic and the metric. The density's point is left as it was."""
        point, result = self.density.point.copy(), self.density.result.copy()
        try:
            self._fit(visits)
        finally:
            self.density.point[:], self.density.result[:] = point, result

    def _sample(self, visits: list[Visit]) -> tuple[list[Visit], Floats2D]:
        """Return some evenly spread draws, the latest first, with their gradients."""
        visits = _spread(visits, DRAWS_FOR_METRIC)
        gradients = np.vstack([self._gradients(visit, visit.place[None]) for visit in visits])
        usable = np.isfinite(gradients.sum(axis=1))
        if not usable.any():
            return visits, np.zeros(gradients.shape)
        return list(itertools.compress(visits, usable)), gradients[usable]

    def _measure(self, visits: list[Visit], sds: Floats | None) -> Curvature:
        """Measure the curvature at a few draws, and note how many the next fit can afford."""
        few = _spread(visits[::-1], self.points)
        places = [self._off_corners(visit.place) for visit in few]
        prober = Prober(lambda i, near: self._gradients(few[i], near), places, self.sds)
        self.evaluations = 0
        curvature = measure(prober, self.grid, self.others.alone, sds, self.has_gradient, self.rng)
        affordable = GRADIENTS_IN_A_FIT * len(few) // self.evaluations
        self.points = int(np.clip(affordable, FEWEST_POINTS, MOST_POINTS))
        self.sds[self.rows :] = curvature.sds
        return curvature

    def _note_priors(self, visits: list[Visit]) -> None:
        """Note the usual scale of each curve, and the usual precision of a Cauchy level."""
        scales = np.median([visit.scales for visit in visits], axis=0)
        first = self.density.first_sum - self.first_held
        levels = np.array([visit.held[first + 2 :: 3][: len(scales)] for visit in visits])
        _assign(
            self.geometry,
            scales=scales,
            level_precisions=np.mean(1.0 / (scales**2 + levels**2), axis=0),
        )

    def _fit(self, visits: list[Visit]) -> None:
        geometry, rows, grid = self.geometry, self.rows, self.grid
        visits, gradients = self._sample(visits)
        places = np.array([visit.place for visit in visits])
        self._note_priors(visits)
        self._set_spreads(geometry.scales)
        enough = len(visits) * (len(visits) >= FEWEST_DRAWS)
        others, slopes = places[:enough, rows:], gradients[:enough, rows:]
        curvature = self._measure(
            visits, quadratic.sds_of_draws(others, slopes) if enough else None
        )
        if curvature.is_simple:
            curvature = with_bounded_gains(
                curvature,
                grid,
                places.mean(axis=0),
                lambda place: self._gradients(visits[0], place[None])[0],
            )

        few = _spread(list(range(len(visits))), DRAWS_FOR_ROWS)
        deviations = places[few, :rows] - places[few, :rows].mean(axis=0)
        weights, self.has_weights = quadratic.positive_weights(curvature, grid, self.sds), True
        reduce = functools.partial(quadratic.reduce, curvature, grid, weights, deviations)
        whole = reduce(grid.spans, self.others.sheared)
        others = others - places[:enough, :rows] @ whole.loadings.T @ whole.directions
        axes, stretches = quadratic.metric(curvature, others, slopes)
        _assign(geometry, **whole._asdict(), weights=weights)
        _assign(geometry, sds=curvature.sds, axes=axes, stretches=stretches)

        self.turns.refits = []
        for own, spans in zip(self.turns.terms, self.spans, strict=True):
            reduced, mine = Reduced(*(part[:0] for part in whole)), self._own_rows(own)
            if not own.surfaces and len(own.splines[0].chain.beta) <= MOST_SHEARED_CURVES:
                found = whole if len(self.spans) == 1 else reduce(spans, self.others.sheared)
                if not (enough and quadratic.is_slight(found, mine, weights, deviations)):
                    reduced = found
            self._hand_over(own, reduced)
            self._centre(own, [visits[i] for i in few], gradients[few])
            if self.refits and curvature.is_simple and len(reduced.loadings) and not len(own.table):
                reduced = reduce(spans, self.others.sheared & self.others.unbounded)
                self._let_refit(own, reduced, places[:, rows:].mean(axis=0))

    def _let_refit(self, own: Conditional, reduced: Reduced, mean: Floats) -> None:
        """Have a term measure its shear in every turn, within the directions of a frozen one."""
        span, rank = plain(reduced.directions), len(reduced.directions)
        if rank == 0:
            return
        self._hand_over(
            own, Reduced(0.0 * reduced.loadings, -np.ones(rank), reduced.loadings, span.copy())
        )
        predictor, sds = own.engine.predictors[0], self.geometry.sds
        predictor.quadratic.factors, predictor.reference.bias[:] = own.loadings, 0.0
        refit = Refit(own=own, span=span, mean=mean, matrix=np.zeros((rank, rank)))
        refit.duals = plain(np.linalg.pinv(span / sds).T / sds)
        refit.weights = self.geometry.weights[self._own_rows(own)]
        refit.gradient = np.zeros(len(own.y) + rank)
        self.turns.refits = [*self.turns.refits, refit]

    def _hand_over(self, own: Conditional, reduced: Reduced) -> None:
        """Give a term its curvature and its shear."""
        rows, predictor = self._own_rows(own), own.engine.predictors[0]
        _assign(own, loadings=reduced.loadings[:, rows], directions=reduced.directions)
        for one in (predictor.quadratic, predictor.tangent):
            one.weight[0, 0] = self.geometry.weights[rows]
            _assign(one, factors=reduced.factors[:, rows], signs=reduced.signs)
            one.version += 1
        for term in own.splines:
            assert isinstance(term, SplineState)
            make_room_for_factors(term.chain, term.term, plain(reduced.signs), QUERIES_IN_A_TURN)
            # The last fit's factors under this one's signs need not be positive, and knots that
            # are allowed would then be refused until the term is next focused.
            term.chain.tree.values[:, term.chain.work.first_factor :] = 0.0
            refresh_nodes(term.chain.space, term.chain.tree)
            refactor(term.chain)
        own.version += 1

    def _centre(self, own: Conditional, visits: list[Visit], gradients: Floats2D) -> None:
        """Centre a term's quadratic on the mean of some draws, and match their mean score.

        The score is found anew in each turn, at that centre. The `bias` makes it right on average.
        """
        rows, reference = self._own_rows(own), own.engine.predictors[0].reference
        mean = np.mean([visit.place[rows] for visit in visits], axis=0)
        at_centre = []
        for visit in visits:
            place = visit.place.copy()
            place[self.rows :] += (mean - place[rows]) @ own.loadings.T @ own.directions
            place[rows] = mean
            at_centre.append(self._gradients(visit, place[None])[0])
        excess = gradients - at_centre
        excess = excess[np.isfinite(excess.sum(axis=1))].sum(axis=0) / len(visits)
        reference.bias[:] = excess[rows] + excess[self.rows :] @ own.directions.T @ own.loadings
        reference.mean[0], reference.spread[0], reference.seen = mean, self.sds[rows], len(visits)
        reference.scale[0] = self.geometry.scales[own.first_scale]


def _assign(struct: Struct, **arrays: Floats) -> None:
    struct.assign(**{name: plain(array) for name, array in arrays.items()})
