"""Setting a spline term up for a chain, and loading a draw into it or reading one out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics import banded
from pymc_auxspline.numerics.densities import C_NONE, P_NONE, c_log_density, increment_precision
from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Ints2D
from pymc_auxspline.numerics.simd import LANES
from pymc_auxspline.numerics.term import Term
from pymc_auxspline.sampler.knots import layout
from pymc_auxspline.sampler.knots.moves.monotone import enter_cone
from pymc_auxspline.sampler.knots.plan import (
    FREE_MOVES,
    MOVES_OF_CHANGES,
    make_plan,
)
from pymc_auxspline.sampler.knots.state import Draw, Move, Weighting, allocate
from pymc_auxspline.sampler.knots.sweep import refactor
from pymc_auxspline.sampler.likelihood import write_scores
from pymc_auxspline.sampler.predictor import ComponentState, PredictorState, add_up
from pymc_auxspline.sampler.term import hooks, tuning, update
from pymc_auxspline.sampler.term.centring import find_centring
from pymc_auxspline.sampler.term.outlier_exchange import find_exchange
from pymc_auxspline.sampler.term.state import TermState, read_scales, renew_share

# Points of the curve, and draws, that tuning watches.
PROBES, HISTORY = 12, 1000
# The queries of the tree in a turn, for a term whose rows change from each turn to the next.
QUERIES_IN_A_TURN = 100
# How far from the curve, in units of `scale`, to ask whether the likelihood falls.
REACH = 5.0
# Until tuning knows better, a turn makes this many moves for each of this many knots.
FIRST_MOVES_PER_KNOT, FIRST_COUNT = 10.0, 3.0
# Outliers at one phase are taken to belong to the season from this many on.
FEWEST_RECURRENCES = 3


class Attachment(NamedTuple):
    """How a term reaches the rows of some parameters: each row reads one value of it.

    If there are several parameters, each reads the curve of its own number, at the same x.
    """

    parameters: tuple[int, ...]
    reads: Ints2D  # (parameters, n), into the curves at the sites, laid end to end
    multiplier: Floats2D  # (parameters, n)


def _empty_draw(term: Term) -> Draw:
    slots, curves = len(term.intervals), term.curves
    return Draw(
        np.zeros(slots, np.int64), np.zeros(slots), np.zeros((curves, term.size)), np.ones(curves)
    )


class SplineState(TermState):
    """A spline term in one chain, with the methods that set it up and read it from Python."""

    def __init__(
        self,
        term: Term,
        attachment: Attachment,
        table: Table,
        scales: Sequence[Expression],
        first: Draw,
        records: bool,
    ) -> None:
        """Set up a term that starts at `first`, and that `records` its share of each row or not."""
        degree = term.space.degree
        sites = len(term.sites)
        pieces = term.max_knots + 1
        runs = degree // LANES + 1
        raw = pieces * runs * LANES
        probes = np.linspace(0, sites - 1, PROBES).round().astype(int)
        super().__init__(
            attachment.parameters,
            attachment.reads.shape[1],
            table=table,
            reads=np.ascontiguousarray(attachment.reads),
            multiplier=np.ascontiguousarray(attachment.multiplier, float),
            curves=np.zeros(term.curves * sites),
            polynomials=np.zeros(max(pieces * (degree + 1), raw)),
            scale_places=np.array([table.place(scale) for scale in scales], np.int64),
            scale_sums=np.zeros((term.curves, 3)),
            draw=_empty_draw(term),
            saved_draw=_empty_draw(term),
            x=term.sites[attachment.reads[0] % sites],
            bases=np.zeros(pieces * (degree + 1) * LANES),
            middles=np.zeros(pieces),
            piece_of_site=np.zeros(sites, np.int64),
            probes=term.sites[probes],
            history=np.zeros((HISTORY, tuning.WATCHED + PROBES)),
            constrained=bool(term.settings.monotone),
            can_wait=term.knots_are_fixed,
            moves_per_knot=FIRST_MOVES_PER_KNOT,
            usual_knots=FIRST_COUNT,
            step_size=1.0 / update.FEWEST_ROUNDS,
            renewal=1.0,
            weighed=-1,
            aimed=-1,
            work=update.advance,
            update=update.update,
            search=tuning.search,
            learn=tuning.learn,
            describe=hooks.describe,
            adopt=hooks.adopt,
            summarise=hooks.summarise,
            log_prior=hooks.log_prior,
            record=hooks.record,
        )
        self.term, self.records, self.places = term, records, self.scale_places.tolist()
        self.runs, self.most_columns = runs, term.curves * raw
        self.order = np.argsort(self.reads[0], kind="stable")
        self.first, self.is_margin, self.is_shared, self.is_a_level = first, False, False, False
        self.use_moves(FREE_MOVES, term.settings.learn_c)

    def use_moves(self, weights: dict[Move, float], c: bool) -> None:
        """Set the mixture of moves, and whether c moves."""
        settings = self.term.settings
        if weights == FREE_MOVES and not settings.smooth:
            weights = MOVES_OF_CHANGES
        self.plan = make_plan(self.term, weights, c)
        self.moves = [*weights, *[Move.C] * c]
        if self.is_a_level:
            self.become_a_level()

    def become_a_level(self) -> None:
        """Leave its knots to a `Sharing`. Its engine then moves only its coefficients."""
        self.is_a_level = True
        self.assign(update=None, search=None)
        self.plan = self.plan._replace(shuffle=False, redraw=False)

    def statistic_columns(self, label: str = "", tests: Sequence[Move] = ()) -> dict[str, int]:
        """Return the column of each statistic, by its name. A step may have a label, and tests."""
        columns = {f"{move.name.lower()}_accept": int(move) for move in (*self.moves, *tests)}
        if not (self.predictor.exact or tests):
            columns[f"{label}correction_accept"] = int(Move.CORRECTION)
        names = hooks.STATISTICS if self.term.settings.flat else hooks.STATISTICS[:-1]
        return columns | {label + name: len(Move) + i for i, name in enumerate(names)}

    def join(self, predictor: PredictorState) -> list[ComponentState]:
        """Make the chain, with as few channels of weights as the predictor allows."""
        term, likelihood, rows = self.term, predictor.likelihood, self.share.shape[1]
        # One that shares its knots with another here can move them only in its own turns.
        beside = (one for one in predictor.components if isinstance(one, SplineState))
        is_alone = not self.is_shared or sum(one.is_shared for one in beside) == 1
        centring = find_centring(self, self.x, predictor.components) if is_alone else None
        fixed_weights = predictor.exact and likelihood.independent and not likelihood.varies[1]
        once_each = np.array_equal(np.bincount(self.reads[0], None, len(self.curves)), term.counts)
        if len(self.parameters) > 1:
            weighting = Weighting.COUPLED
        elif fixed_weights and once_each and centring is None and (self.multiplier == 1.0).all():
            weighting = Weighting.EQUAL
        else:
            weighting = Weighting.SEPARATE
        queries = math.inf if predictor.measured else QUERIES_IN_A_TURN
        coupled = centring is not None and len(centring.quadratic.coupling) > 0
        couplings = rows * (coupled or (predictor.exact and likelihood.correlated))
        self.chain = allocate(term, weighting, couplings, queries, predictor.rng)
        self.measures = predictor.exact and term.curves == 1 and not term.settings.monotone
        self.predictor = predictor
        exchange = find_exchange(self, term.settings, predictor) if is_alone else None
        return [move for move in (centring, exchange) if move is not None]

    def outputs(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Record the four variables, the statistics, and perhaps the share."""
        found: dict[str, tuple[tuple[int, ...], type]] = {
            f"{part}_draws": (value.shape, value.dtype.type)
            for part, value in self.draw._asdict().items()
        }
        found["statistics"] = (len(Move) + len(hooks.STATISTICS),), np.float64
        return found | ({"share_draws": (self.share.shape, np.float64)} if self.records else {})

    def take(self, draw: Draw) -> bool:
        """Make a draw the current state. Return False if its knots are not allowed."""
        chain = self.chain
        for own, given in zip(self.draw, draw, strict=True):
            own[...] = given
        chain.current.c[:], chain.beta[:] = self.draw.c, self.draw.beta
        read_scales(self)
        if not layout.load(chain, self.draw.z, self.draw.gamma):
            return False
        if self.term.settings.flat:  # That is no variable of the model, but follows from beta.
            sloped, flat = self._log_densities()
            chain.current.flat = bool(flat > sloped + chain.rng.logistic())
        if not refactor(chain):
            return False
        if not self.term.settings.intercept:
            layout.centre_coefficients(chain)
        update.count_columns(self)
        renew_share(self)
        return True

    def start(self) -> None:
        """Go to the first draw."""
        self.take(self.first)
        self.chain.current.flat = False  # Zeros are flat, but steps would then chase any slope.

    def begin_search(self) -> None:
        """Prepare for the search, which ignores any monotone constraint.

        A season is kept present, since its drift could otherwise take its place for good. If it has
        no knots to move, its c also stays at its wide starting value.
        """
        self.constrained, self.usual_plan = False, self.plan
        if self.term.settings.periodic and self.chain.current.c.min() > C_NONE:
            self.chain.prior.p_none = 0.0
            if self.term.knots_are_fixed:
                self.plan = self.plan._replace(most=0)
        if self._goes_later():
            self.plan = self.plan._replace(most=0)
        update.count_columns(self)

    def recurring(self, is_odd: Array) -> Array:
        """Tell which rows are at a phase of a fixed season at which most rows are odd.

        A peak at each month's end would otherwise pass for outliers, and its level never find it.
        """
        odd, rows = np.bincount(self.reads[0], is_odd), np.bincount(self.reads[0])
        recurs = (odd >= FEWEST_RECURRENCES) & (odd > 0.5 * rows) & self.term.knots_are_fixed
        return np.asarray(recurs[self.reads[0]])

    @property
    def is_steps_of_sd(self) -> bool:
        """Whether it is a step function about zero in a later parameter, such as the log sd."""
        settings = self.term.settings
        return bool(self.parameters[0] > 0 and settings.degree == 0 and not settings.intercept)

    def _goes_later(self) -> bool:
        """Tell whether its knots wait for the first strides, so that another term can fit first.

        Otherwise steps in the sd could explain a jump away before the trend had found it. And a
        trend could follow a season from cycle to cycle, so that the season never found its own
        knots.
        """
        beside = (one.term for one in self.predictor.components if isinstance(one, SplineState))
        has_season = any(one.settings.periodic and not one.knots_are_fixed for one in beside)
        settings = self.term.settings
        return self.is_steps_of_sd or (has_season and not (settings.periodic or settings.smooth))

    def loosen(self) -> None:
        """Let any knots that have waited move."""
        if self._goes_later():
            self.plan = self.usual_plan

    def end_search(self) -> None:
        """Go to a state that the prior allows, and find where births from the prior can help."""
        settings = self.term.settings
        self.chain.prior.p_none = P_NONE * settings.select
        self.plan = self.usual_plan
        if settings.monotone:
            self.constrained = True
            enter_cone(self.chain)
            layout.fill(self.chain, False, False, self.draw)
            update.count_columns(self)
        renew_share(self)
        add_up(self.predictor)
        flat_steps = settings.degree == 0 and not settings.periodic and self.term.curves == 1
        if flat_steps and not (self.predictor.exact or settings.monotone or settings.select):
            self.find_openings()

    def _score_at_sites(self, shift: float) -> Floats:
        likelihood, p = self.predictor.likelihood, int(self.parameters[0])
        likelihood.predictors[p] += shift * self.multiplier[0]
        likelihood.summarised = False
        write_scores(likelihood, self.parameters)
        add_up(self.predictor)
        return np.bincount(
            self.reads[0], likelihood.scores[p] * self.multiplier[0], len(self.curves)
        )

    def find_openings(self) -> None:
        """Find the sites at which the likelihood bounds the curve on one side only."""
        far = REACH * self.chain.given.scale[0]
        bounded = [~(side * self._score_at_sites(side * far) >= 0.0) for side in (-1.0, 1.0)]
        totals = np.cumsum([self.term.counts, *bounded], axis=1)
        self.openings = np.pad(totals, ((0, 0), (1, 0)))
        self.has_openings = not np.all(bounded)

    def log_density(self) -> float:
        """Return the log prior of the draw that was taken last."""
        if self.term.settings.flat:
            return float(np.logaddexp.reduce(self._log_densities()))
        return self._log_density()

    def _log_densities(self) -> list[float]:
        """Return `_log_density` if the pieces may slope, and with its odds if they are flat."""
        current, found = self.chain.current, []
        was_flat = current.flat
        for current.flat in (False, True):
            found.append(self._log_density() if refactor(self.chain) else -np.inf)
        found[1] += self.term.settings.log_odds_of_flat
        current.flat = was_flat
        refactor(self.chain)
        return found

    def _log_density(self) -> float:
        """Return what the scalars' moves use, and the factors that those moves need not know."""
        term, chain, settings = self.term, self.chain, self.term.settings
        z, gamma, beta, c = self.draw
        k, rows = chain.current.k, len(term.x)
        m = term.columns[k]
        read_scales(self)
        hooks.summarise(self)
        shaping = self.scale_sums[:, 0] - settings.intercept  # The coefficients besides the level.
        total = -0.5 * shaping * np.log(2.0 * np.pi * c)
        total -= 0.5 * np.sum(beta[:, m:] ** 2 + np.log(2.0 * np.pi), axis=1)
        if settings.monotone:
            total += 0.5 * shaping * np.log(increment_precision(rows, max(m, 2)))
            total -= (m - 1 - shaping) * np.log(2.0)
        else:
            total += 0.5 * banded.log_determinant(chain.work.design, m)
        if settings.learn_c:
            total += c_log_density(c, rows, chain.prior.p_none * (k == term.plainest_count))
        elif settings.intercept:
            total -= 0.5 * np.log(c)
        if not settings.intercept:  # The level never reaches the curve, so the engine omits it.
            level, scale = term.levels(z[None], gamma[None], beta[None])[0], chain.given.scale
            total -= np.log(scale) + 0.5 * (level / scale) ** 2
        of_knots = term.log_prior[k] + chain.current.placing
        return float(of_knots + hooks.log_prior(self) + total.sum())
