"""One chain of the general sampler: it is put together, finds a start, is tuned, and then draws.

Each term has an engine of its own, whose likelihood is the whole density. If the terms are not to
move `together` with the other variables, as under the paper's steps, that is all there is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.expressions import ZERO, Table
from pymc_auxspline.numerics.jit import Floats, Ints2D
from pymc_auxspline.numerics.structs import compile_for_annotations
from pymc_auxspline.sampler import effort
from pymc_auxspline.sampler.chain import CLEAR_GAIN, LEVELLING, LONGEST_SEARCH, Outputs, Sampler
from pymc_auxspline.sampler.general import density as densities
from pymc_auxspline.sampler.general import turns
from pymc_auxspline.sampler.general.coordinates import Geometry
from pymc_auxspline.sampler.general.density import PLAIN, TANGLED, Conditional, Density
from pymc_auxspline.sampler.general.fitting import Fitter, Others, Visit
from pymc_auxspline.sampler.general.nuts import Dynamics
from pymc_auxspline.sampler.knots.factors import add_factors
from pymc_auxspline.sampler.predictor import ComponentState
from pymc_auxspline.sampler.surface.update import SurfaceState
from pymc_auxspline.sampler.term.spline import SplineState
from pymc_auxspline.sampler.term.tuning import PATIENCE, WATCHED

# A stride of the search ends with this many trajectories, of at most this depth. The step size
# follows their acceptance with this gain.
SEARCH_TRAJECTORIES, SEARCH_DEPTH, SEARCH_GAIN = 4, 5, 2.0
FIRST_STEP = 0.5
# The search fits the quadratic again after each clear gain, and once in this many other strides.
REFIT_EVERY = 5
# The quadratic is fitted after this many tuning draws, and again whenever those have doubled.
FIRST_FIT = 25
# If the rounds can renew less than this share of the coefficients' variance, the shear is tried
# anew in every turn. That goes on if it makes the share this many times as great.
POOR_RENEWAL, CLEAR_RISE = 0.3, 1.5
# Tuning goes on for this many draws after a fit, for the step sizes to settle.
AFTER_A_FIT = 50
# The draws that are kept for a fit hold at most this many values.
MOST_VALUES = 10_000_000
# The autocorrelation time, in draws, that is aimed at; and the most turns that a draw makes for it.
TARGET, MOST_TURNS = 2.0, 24
# A term's turn has this many moves, and one more for each of this many entries of the gradient.
MOVES_IN_A_TURN, ENTRIES_PER_MOVE = 120, 10
FEWEST_PER_KNOT = 15.0
# With fewer entries than this, a turn costs no more than PyMC spends on a draw. So a draw has two.
FEW_ENTRIES = 500
# This many of the other variables are watched.
WATCHED_OTHERS = 24
# Without a gradient, a score takes one difference for each of this many runs of a term's rows.
RUNS = 100


class Placed(NamedTuple):
    """A spline or a surface, and the fields of `Conditional` that say where it is in the point."""

    states: dict[str, ComponentState]
    scales: Table
    first_row: int
    first_scale: int
    first_draw: int
    first_table: int
    table_shape: tuple[int, int]
    nodes: Floats


class Together(NamedTuple):
    """How the terms are to move with the other variables."""

    others: Others
    has_gradient: bool
    target_accept: float = 0.8
    max_treedepth: int = 10


def _conditional(density: Density, placed: Placed, rng: np.random.Generator) -> Conditional:
    states = list(placed.states.values())
    rows, others = states[0].share.shape[1], len(density.others)
    table = slice(placed.first_table, placed.first_table + np.prod(placed.table_shape))
    return Conditional(
        np.zeros(rows),
        1,
        log_density=densities.log_density,
        log_normaliser=densities.log_tangled,
        score=densities.score,
        rng=rng,
        density=density,
        splines=[one for one in states if isinstance(one, SplineState)],
        surfaces=[one for one in states if isinstance(one, SurfaceState)],
        first_row=placed.first_row,
        first_scale=placed.first_scale,
        first_draw=placed.first_draw,
        first_table=placed.first_table,
        table=density.point[table].reshape(placed.table_shape),
        table_gradient=density.gradient[table].reshape(placed.table_shape),
        nodes=placed.nodes,
        drift_moves=bool(np.any((density.others >= table.start) & (density.others < table.stop))),
        runs=np.empty(0, np.int64),
        loadings=np.empty((0, rows)),
        directions=np.empty((0, others)),
        follows=True,
        rows_before=np.zeros(rows),
        others_before=np.zeros(others),
        row_work=np.zeros(rows),
        other_work=np.zeros(others),
    )


def _links(terms: list[Conditional], first_site: int) -> tuple[Ints2D, int]:
    """Return the link of each row to a spline's site, and where the sites end."""
    links = [np.empty((0, 2), np.int64)]
    for own in terms:
        for term in own.splines:
            rows = own.first_row + np.arange(len(own.y))
            links.append(np.column_stack([rows, first_site + term.reads[0]]))
            first_site += len(term.curves)
    return np.vstack(links), first_site


class GeneralSampler:
    """The state of one chain, and the calls that move it. They are those of a `Sampler`."""

    is_exact = False

    def __init__(
        self,
        density: Density,
        placed: list[Placed],
        together: Together | None,
        rng: np.random.Generator,
    ) -> None:
        self.density, self.together = density, together
        self.conditionals = [_conditional(density, one, rng) for one in placed]
        self.samplers = []
        for own, one in zip(self.conditionals, placed, strict=True):
            sampler = Sampler(own, one.states, one.scales, [ZERO], [], ZERO)
            (predictor,) = sampler.predictors
            own.engine, predictor.whole = sampler.engine, True
            has_level = any(term.term.settings.intercept for term in sampler.terms)
            predictor.reference.assign(hidden_level=has_level, is_given=together is not None)
            predictor.reference.bias = np.zeros(len(own.y))
            self.samplers.append(sampler)
        self.named_terms = {k: v for one in self.samplers for k, v in one.named_terms.items()}
        self.components = {k: v for one in self.samplers for k, v in one.components.items()}
        self.terms = list(self.named_terms.values())
        self.turns = turns.Turns(
            density=density, terms=self.conditionals, count=1, report=np.zeros(5)
        )
        self.tuned, self.settled, self.fitted_at = 0, False, 0
        self.visits, self.watched = list[Visit](), list[Floats]()
        self.fitter: Fitter | None = None
        self.frozen_renewal: float | None = None
        if together is not None:
            self._join(together, rng)

    def _join(self, together: Together, rng: np.random.Generator) -> None:
        """Add what moves the terms and the other variables together."""
        density, terms = self.density, self.conditionals
        links, entries = _links(terms, len(density.gradient))
        size = len(density.others) + sum(term.chain.beta.size for term in self.terms)
        size += sum(len(surface.knots) for own in terms for surface in own.surfaces)
        geometry = Geometry(
            density=density, terms=terms, links=links, work=np.zeros(entries + size)
        )
        memory = np.empty(2 * 2 ** max(together.max_treedepth, SEARCH_DEPTH) * size)
        dynamics = Dynamics(geometry=geometry, rng=rng, memory=memory)
        dynamics.most_depth = together.max_treedepth
        self.turns.assign(
            dynamics=dynamics, step_size=FIRST_STEP, target_accept=together.target_accept
        )
        self.turns.trajectories = int(together.has_gradient)
        for own in () if together.has_gradient else terms:
            order = own.engine.predictors[0].reference.order
            own.runs = np.argsort(order) * min(RUNS, len(order)) // len(order)
        self.fitter = Fitter(self.turns, together.others, together.has_gradient, rng)

    def compile(self) -> None:
        """Compile the kernels, so that other processes find them ready."""
        self.samplers[0].compile()
        kernels = [turns.publish, turns.draw, turns.search]
        if self.together is not None:
            kernels += [turns.run_trajectories, turns.write_gradients, add_factors]
        for kernel in kernels:
            compile_for_annotations(kernel)

    def set_resolutions(self, resolutions: Mapping[str, float]) -> None:
        """Give some terms their resolution, by their names."""
        for name, rows in resolutions.items():
            self.named_terms[name].chain.prior.resolution = rows

    def read_scales(self) -> None:
        """Give the terms their scales, for the other variables as they are."""
        self.density.evaluate(self.density)
        for own in self.conditionals:
            densities.read_scales(own)

    def add_up(self) -> None:
        """Bring the density's point up to date with the terms."""
        turns.publish(self.turns)

    def log_likelihood(self) -> float:
        """Return the log density, with the coefficients' prior as a function of the scales."""
        self.add_up()
        return float(self.density.result[PLAIN] + self.density.result[TANGLED])

    def _stride(self, stride: int, refit: bool = True) -> None:
        """Take a stride of the search, after fitting the quadratic where the chain is."""
        if self.fitter is not None and refit:
            self.fitter.fit(self.visits or [self.fitter.visit()])
        self._balance()
        turns.search(self.turns, stride)
        self.visits = []
        for _ in range(SEARCH_TRAJECTORIES * self.turns.trajectories):
            assert self.fitter is not None and self.together is not None
            self.turns.gain, self.turns.dynamics.most_depth = SEARCH_GAIN, SEARCH_DEPTH
            turns.run_trajectories(self.turns, 1)
            self.turns.dynamics.most_depth = self.together.max_treedepth
            self.density.evaluate(self.density)
            self.visits.append(self.fitter.visit())

    def fit_without_knots(self) -> None:
        """Make only the first strides of the search."""
        self.add_up()
        self.visits, self.frozen_renewal = [], None
        if self.fitter is not None:
            self.fitter.refits = False
        for sampler in self.samplers:
            sampler.begin_search()
            for component in sampler.components.values():
                component.loosen()
        for stride in range(-LEVELLING, 0):
            self._stride(stride)

    def search(self) -> None:
        """Walk to the bulk of the posterior. This only finds a start: it keeps no target."""
        best, gained_at = -np.inf, 0
        self.fit_without_knots()
        for stride in range(LONGEST_SEARCH):
            self._stride(stride, stride <= gained_at + 1 or stride % REFIT_EVERY == 0)
            if (found := self.log_likelihood()) > best + CLEAR_GAIN:
                best, gained_at = found, stride
            if stride >= gained_at + PATIENCE:
                break
        for own, sampler in zip(self.conditionals, self.samplers, strict=True):
            densities.begin_turn(own)
            sampler.end_search()
            densities.publish(own)
            densities.shear(own)
        self.add_up()
        if self.fitter is not None:
            self.fitter.fit(self.visits or [self.fitter.visit()])
        self._balance()
        self.visits, self.fitted_at, self.turns.gain = [], self.tuned, 0.0

    def _balance(self) -> None:
        """Have each term spend about as much on its moves as the turn does on the density."""
        moves = MOVES_IN_A_TURN + len(self.density.gradient) / ENTRIES_PER_MOVE
        for term in self.terms:
            per_knot = moves / (term.usual_knots + 2.0)
            term.moves_per_knot = np.clip(per_knot, FEWEST_PER_KNOT, effort.MOST_PER_KNOT)

    def tune_once(self, record_at: int = 0) -> None:
        """Make a tuning draw, and note whether the chain has `settled`."""
        self.turns.gain = 2.0 / np.sqrt(4.0 + 4.0 * (self.tuned - self.fitted_at))
        turns.draw(self.turns, True)
        self.tuned += 1
        if self.fitter is not None:
            self._learn(self.fitter)
        if self.tuned % AFTER_A_FIT == 0 and self.tuned >= self.fitted_at + AFTER_A_FIT:
            longest = effort.TUNING_TIMES * self._longest_time()
            self.settled = self.tuned >= max(effort.LEAST_TUNING, longest)

    def _learn(self, fitter: Fitter) -> None:
        """Keep the draw, and fit the quadratic to the later ones if that is due."""
        visit = fitter.visit()
        others = visit.place[fitter.rows :]
        self.watched.append(
            others[np.argsort(~fitter.others.alone, kind="stable")[:WATCHED_OTHERS]]
        )
        self.visits.append(visit)
        if len(self.visits) * (len(visit.place) + len(visit.held)) > MOST_VALUES:
            self.visits = self.visits[::-2][::-1]
        doublings, left = divmod(self.tuned, FIRST_FIT)
        if left == 0 and doublings.bit_count() == 1 and not self.settled:
            self.visits = self.visits[len(self.visits) // 4 :]
            self._choose_refits(fitter)
            fitter.fit(self.visits)
            self.fitted_at = self.tuned
            self._balance()

    def _choose_refits(self, fitter: Fitter) -> None:
        """Try `refitting` once, from one fit to the next, if a frozen shear serves poorly."""
        renewal = min((term.renewal for term in self.terms), default=1.0)
        if self.frozen_renewal is None and renewal < POOR_RENEWAL and self.tuned > FIRST_FIT:
            self.frozen_renewal, fitter.refits = renewal, True
        elif self.frozen_renewal is not None and renewal < CLEAR_RISE * self.frozen_renewal:
            fitter.refits = False

    def _longest_time(self) -> float:
        """Return the longest autocorrelation time of a curve or of another variable, in turns."""
        times = [1.0]
        for sampler in self.samplers:
            surfaces = [one for one in sampler.components.values() if isinstance(one, SurfaceState)]
            watched, first = (surfaces[0], 1) if surfaces else (sampler.terms[0], WATCHED)
            times.append(effort.longest_time(watched, self.tuned, first))
        others = np.array(self.watched[len(self.watched) // effort.BURN_IN :])
        return max(times + (effort.autocorrelation_times(others).tolist() if others.size else []))

    def freeze(self, set_effort: bool = True) -> None:
        """End the tuning, and count the acceptance rates from now on."""
        self.turns.gain, self.visits = 0.0, []
        if set_effort and self.tuned >= AFTER_A_FIT:
            fewest = 2 if len(self.density.gradient) < FEW_ENTRIES else 1
            self.turns.count = int(
                np.clip(round(self._longest_time() / TARGET), fewest, MOST_TURNS)
            )
        for sampler in self.samplers:
            sampler.freeze(False)

    def draw(self, draws: int) -> None:
        """Make some draws, and record the last."""
        for _ in range(draws):
            turns.draw(self.turns, False)

    def record_one(self) -> Outputs:
        """Return the arrays to which each draw will be written."""
        outputs: Outputs = {}
        for sampler in self.samplers:
            own = sampler.allocate(1)
            sampler.record_to(own)
            outputs |= own
        return outputs
