"""Fitting the general sampler's quadratic to some draws, and handing it to the moves.

This happens only in the search and while tuning. The moves are exact whatever it finds.
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, plain
from pymc_auxspline.sampler.general import quadratic
from pymc_auxspline.sampler.general.coordinates import Geometry
from pymc_auxspline.sampler.general.curvature import Curvature, Grid, Prober, Strand, measure
from pymc_auxspline.sampler.general.density import Conditional
from pymc_auxspline.sampler.general.quadratic import Reduced
from pymc_auxspline.sampler.general.turns import Turns, write_gradients
from pymc_auxspline.sampler.knots.state import make_room_for_factors
from pymc_auxspline.sampler.knots.sweep import refactor

# The curvature is averaged over as many draws as this many gradients allow, within these bounds.
GRADIENTS_IN_A_FIT, FEWEST_POINTS, MOST_POINTS = 500, 4, 32
# The mean score and the usual moves of the curves come from this many draws, and the metric from
# that many. With fewer than the last, the draws say nothing of the metric.
DRAWS_FOR_ROWS, DRAWS_FOR_METRIC, FEWEST_DRAWS = 32, 200, 12
# Before anything is measured, a row's sd is this share of its scale.
FIRST_SPREAD = 0.1
# With more curves than this on one set of knots, a dense matrix in every move would cost more than
# the shear gains. The trajectories still have the shear.
MOST_SHEARED_CURVES = 3
# The queries of a term's tree between one change of its score and the next.
QUERIES_IN_A_TURN = 100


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


def _spread(values: Floats2D, most: int) -> Floats2D:
    return values[np.linspace(len(values) - 1, 0, min(most, len(values))).round().astype(int)]


class Fitter:
    """Fits one chain's quadratic, again and again."""

    def __init__(
        self, turns: Turns, sheared: Array, alone: Array, rng: np.random.Generator
    ) -> None:
        """`sheared` and `alone` are for `quadratic.reduce` and `curvature.measure`."""
        self.turns, self.sheared, self.alone, self.rng = turns, sheared, alone, rng
        self.density, self.geometry = turns.density, turns.dynamics.geometry
        self.rows = sum(len(own.y) for own in turns.terms)
        self.first_held = len(self.density.gradient)
        strands = [_strands(own) for own in turns.terms]
        self.grid = Grid([one for own in strands for one in own], self.rows)
        spans = iter(self.grid.spans)
        self.spans = [[next(spans) for _ in own] for own in strands]
        self.sds, self.points = np.ones(self.rows + len(sheared)), FEWEST_POINTS
        self.curvature: Curvature | None = None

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
            if self.curvature is not None:
                self.sds[rows] = np.sqrt(
                    size / (self.geometry.weights[rows].sum() + size / scale**2)
                )

    def fit(self, visits: list[Visit]) -> None:
        """Fit the quadratic and the metric. The density's point is left as it was."""
        point, result = self.density.point.copy(), self.density.result.copy()
        try:
            self._fit(visits)
        finally:
            self.density.point[:], self.density.result[:] = point, result

    def _fit(self, visits: list[Visit]) -> None:
        geometry, rows, self.evaluations = self.geometry, self.rows, 0
        picked = _spread(np.arange(len(visits)), DRAWS_FOR_METRIC)
        places = np.array([visits[i].place for i in picked])
        gradients = np.vstack([self._gradients(visits[i], visits[i].place[None]) for i in picked])
        usable = np.isfinite(gradients.sum(axis=1))
        if usable.any():
            picked, places, gradients = picked[usable], places[usable], gradients[usable]
        gradients = np.nan_to_num(gradients, nan=0.0, posinf=0.0, neginf=0.0)
        scales = np.median([visits[i].scales for i in picked], axis=0)
        self._set_spreads(scales)

        enough = len(picked) * (len(picked) >= FEWEST_DRAWS)
        others, slopes = places[:enough, rows:], gradients[:enough, rows:]
        sds = quadratic.sds_of_draws(others, slopes) if enough else None
        points = {i: visits[i].place for i in _spread(picked, self.points)}
        prober = Prober(lambda i, near: self._gradients(visits[i], near), points, self.sds)
        has_gradient = not any(len(own.runs) for own in self.turns.terms)
        self.evaluations = 0
        curvature = self.curvature = measure(
            prober, self.grid, self.alone, sds, has_gradient, self.rng
        )
        affordable = GRADIENTS_IN_A_FIT * len(points) // max(self.evaluations, 1)
        self.points = int(np.clip(affordable, FEWEST_POINTS, MOST_POINTS))
        self.sds[rows:] = curvature.sds

        few = _spread(np.arange(len(picked)), DRAWS_FOR_ROWS)
        deviations = places[few, :rows] - places[few, :rows].mean(axis=0)
        weights = quadratic.positive_weights(curvature, self.grid, self.sds)
        given = weights, deviations, self.sheared
        whole = quadratic.reduce(curvature, self.grid, self.grid.spans, *given)
        others = others - places[:enough, :rows] @ whole.loadings.T @ whole.directions
        axes, stretches = quadratic.metric(curvature, others, slopes)
        _assign(geometry, **whole._asdict(), weights=weights, sds=curvature.sds)
        _assign(geometry, axes=axes, stretches=stretches, scales=scales)
        sums = [visits[i].held[self.density.first_sum - self.first_held :] for i in picked[few]]
        levels = np.array(sums)[:, 2 : 3 * len(scales) : 3]
        geometry.level_precisions = np.mean(1.0 / (scales**2 + levels**2), axis=0)

        for own, spans in zip(self.turns.terms, self.spans, strict=True):
            if own.surfaces or len(own.splines[0].chain.beta) > MOST_SHEARED_CURVES:
                reduced = Reduced(*(part[:0] for part in whole))
            elif len(self.spans) > 1:
                reduced = quadratic.reduce(curvature, self.grid, spans, *given)
            else:
                reduced = whole
            self._hand_over(own, reduced)
            self._centre(own, [visits[i] for i in picked[few]], gradients[few])

    def _hand_over(self, own: Conditional, reduced: Reduced) -> None:
        """Give a term its curvature and its shear."""
        rows, predictor = self._own_rows(own), own.engine.predictors[0]
        _assign(own, loadings=reduced.loadings[:, rows], directions=reduced.directions)
        for one in (predictor.quadratic, predictor.tangent):
            one.weight[0, 0] = self.geometry.weights[rows]
            _assign(one, factors=reduced.factors[:, rows], signs=reduced.signs)
            one.version += 1
        for term in own.splines:
            make_room_for_factors(term.chain, term.term, plain(reduced.signs), QUERIES_IN_A_TURN)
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


def _assign(struct: Geometry | Conditional, **arrays: Floats) -> None:
    struct.assign(**{name: plain(array) for name, array in arrays.items()})
