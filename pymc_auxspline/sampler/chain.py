"""One Markov chain for one response: it is put together, finds a start, is tuned, and then draws.

The search and the tuning need not keep the posterior. Everything that they learn is frozen before
the first draw that is kept.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from pymc_auxspline.numerics.expressions import Expression, Table
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.numerics.structs import Struct, compile_for_annotations
from pymc_auxspline.sampler import engine
from pymc_auxspline.sampler.approximation import allocate_reference, approximate, observe, recentre
from pymc_auxspline.sampler.blocks import allocate_joints
from pymc_auxspline.sampler.effort import REVIEW_EVERY, Effort
from pymc_auxspline.sampler.joint import turn_to
from pymc_auxspline.sampler.likelihood import Likelihood, Quadratic, Relink, log_likelihood
from pymc_auxspline.sampler.predictor import ComponentState, PredictorState, add_up
from pymc_auxspline.sampler.scalars import Scalars, ScalarState, hand_over
from pymc_auxspline.sampler.surface.update import SurfaceState
from pymc_auxspline.sampler.term.spline import SplineState
from pymc_auxspline.sampler.term.state import renew_share
from pymc_auxspline.sampler.term.tuning import PATIENCE, sweep_and_climb
from pymc_auxspline.sampler.term.update import correct, corrected_rounds

# The most strides of the search for a start. It usually ends after a few dozen.
LONGEST_SEARCH = 300
# Strides at the start of a search that move no knots.
LEVELLING = 4
# For this many further strides, the latent variables stay at their first guess.
GUESSING = 6
# The names under which the likelihood and the scalars are recorded. No variable can have them.
LIKELIHOOD, TABLE = "/likelihood", "/table"

Outputs: TypeAlias = dict[str, dict[str, Array]]  # Draws, by component and then by field.

# The search has made progress if the log-likelihood passes its best by this, which chance seldom
# does.
CLEAR_GAIN = 3.0


def _make_predictor(
    parameters: tuple[int, ...],
    everyone: list[ComponentState],
    likelihood: Likelihood,
    may_be_exact: bool,
) -> PredictorState:
    own = [one for one in everyone if tuple(one.parameters) == parameters]
    terms = [one.term for one in own if isinstance(one, SplineState)]
    shape = (len(parameters), len(likelihood.y))
    # Couplings join the sites of one curve only.
    coupled_curves = likelihood.correlated and any(term.curves > 1 for term in terms)
    normal = likelihood.is_normal and parameters == (0,) and likelihood.relink == Relink.NOTHING
    exact = may_be_exact and normal and not coupled_curves
    lone = len(own) == len(terms) == 1
    predictor = PredictorState(
        parameters=np.array(parameters),
        components=own,
        contributors=[one for one in everyone if set(one.parameters) & set(parameters)],
        likelihood=likelihood,
        rng=likelihood.rng,
        lone=lone,
        exact=exact,
        quadratic=Quadratic(*shape, exact and likelihood.correlated),
        stamp=-1,
        whole=parameters != (0,),
        rest=np.zeros(shape),
        residuals=np.zeros(shape),
        row_scores=np.zeros(shape),
    )
    if not exact:
        order = next((one.order for one in own if one.order is not None), np.arange(shape[1]))
        predictor.assign(reference=allocate_reference(shape[0], order), tangent=Quadratic(*shape))
        predictor.reference.separate = _has_monotone_term(predictor)
    if not lone:
        predictor.joints = allocate_joints(own, shape[1])
    return predictor


def _has_monotone_term(predictor: PredictorState) -> bool:
    """Tell whether some moves take a term's curves one at a time, as a monotone term's do."""
    terms = (one.term for one in predictor.components if isinstance(one, SplineState))
    return any(term.settings.monotone for term in terms)


class Sampler:
    """The state of one chain, and the calls that move it."""

    def __init__(
        self,
        likelihood: Likelihood,
        components: dict[str, ComponentState],
        table: Table,
        numbers: Sequence[Expression],
        free: Sequence[str],
        log_prior: Expression,
        may_be_exact: bool = True,
    ) -> None:
        """Put an engine together.

        `numbers` holds what each parameter adds to its rows, `free` names the inputs of the table
        that are to be sampled, and `log_prior` is their density. Unless `may_be_exact`, even a
        normal likelihood is treated as any other is.
        """
        self.likelihood, self.components, self.table = likelihood, components, table
        everyone = list(components.values())
        self.named_terms = {
            key: one for key, one in components.items() if isinstance(one, SplineState)
        }
        self.terms = list(self.named_terms.values())
        for one in everyone:
            likelihood.varies[one.parameters] = 1
        kinds = sorted({tuple(one.parameters.tolist()) for one in everyone})
        self.predictors = [
            _make_predictor(kind, everyone, likelihood, may_be_exact) for kind in kinds
        ]
        self.scalars = self._make_scalars(numbers, free, log_prior)
        for predictor in self.predictors:
            predictor.measured = self._is_measured(predictor, free)
            moves = [move for one in predictor.components for move in one.join(predictor)]
            predictor.components = [*predictor.components, *moves]
            if not predictor.lone:
                turn_to(predictor, 0)
        likelihood.join(components)
        self.engine = engine.Engine(
            likelihood=likelihood, predictors=self.predictors, scalars=self.scalars, turns=1
        )
        self.tuned, self.settled = 0, False
        surfaces = [one for one in everyone if isinstance(one, SurfaceState)]
        self.effort = Effort(self.engine, self.terms, surfaces)

    def _make_scalars(
        self, numbers: Sequence[Expression], free: Sequence[str], log_prior: Expression
    ) -> Scalars:
        table, updates = self.table, []
        number_places = [table.place(number) for number in numbers]

        def depends(places: list[int], name: str) -> bool:
            return any(name in table.inputs[place] for place in places)

        for name in free:
            readers = [one for one in self.components.values() if depends(one.places, name)]
            common = {"place": table.place(Expression(name)), "width": 1.0}
            in_likelihood = depends(number_places, name)
            updates.append(ScalarState(**common, in_likelihood=in_likelihood, priors=readers))
            # Without interweaving, the sd of 150 small groups has R-hat 1.5.
            if followers := [one for one in readers if one.interweaves]:
                others = [one for one in readers if not one.interweaves]
                updates.append(
                    ScalarState(**common, in_likelihood=True, priors=others, followers=followers)
                )
        prior_place = table.place(log_prior)
        table.close()
        return Scalars(
            table=table,
            updates=updates,
            prior_place=prior_place,
            number_places=np.array(number_places, np.int64),
            likelihood=self.likelihood,
            predictors=self.predictors,
            rng=self.likelihood.rng,
            bounds=np.zeros(2),
        )

    def _is_measured(self, predictor: PredictorState, free: Sequence[str]) -> bool:
        """Tell whether the residual sum of squares can come from one term's own sums.

        It can if that term is all that moves, and if only a scalar changes the weights. That halves
        the wait on 20,000 rows.
        """
        if not (predictor.exact and predictor.lone and len(self.components) == 1):
            return False
        term, level = self.terms[0].term, self.table.inputs[self.scalars.number_places[0]]
        plain = term.curves == 1 and not term.settings.monotone
        return plain and self.likelihood.independent and level.isdisjoint(free)

    def set_input(self, name: str, value: float) -> None:
        """Set an input of the table, if anything reads it. Call `hand_over` afterwards."""
        if (place := self.table.places.get(Expression(name))) is not None:
            self.table.values[place] = value

    def hand_over(self) -> None:
        """Recompute everything that depends on the table's inputs."""
        hand_over(self.scalars)

    def start(self) -> None:
        """Put every component at its starting value, for the scalars as they are."""
        self.hand_over()
        for component in self.components.values():
            component.start()
        self.add_up()

    def add_up(self) -> None:
        """Bring the parameters up to date with the offsets and the components' shares."""
        self.likelihood.predictors[:] = self.likelihood.offsets
        self.likelihood.summarised = False
        for predictor in self.predictors:
            add_up(predictor)

    def log_likelihood(self) -> float:
        """Return the log-likelihood, up to a constant."""
        for term in self.terms:
            renew_share(term)
        self.add_up()
        return log_likelihood(self.likelihood, True)

    def log_prior(self) -> float:
        """Return the log of all the priors that the record says, up to a constant."""
        total = sum(one.log_density() for one in self.components.values())
        return (
            total + self.likelihood.log_latent_prior() + self.table.values[self.scalars.prior_place]
        )

    @property
    def is_exact(self) -> bool:
        """Whether no move needs an approximation."""
        return all(predictor.exact for predictor in self.predictors)

    def compile(self) -> None:
        """Compile the engine, so that threads and processes find it ready."""
        engine.run(self.engine, 0, False, -1)
        compile_for_annotations(engine.search)
        if not self.is_exact:
            for seldom in (
                approximate,
                recentre,
                observe,
                correct,
                corrected_rounds,
                sweep_and_climb,
            ):
                compile_for_annotations(seldom)

    def _recurring(self, is_odd: Array) -> Array:
        return np.asarray(np.any([term.recurring(is_odd) for term in self.terms], axis=0))

    def _loosen(self) -> None:
        self.likelihood.release_latent()
        for component in self.components.values():
            component.loosen()

    def set_resolutions(self, resolutions: Mapping[str, float]) -> None:
        """Give some terms their resolution, by their names."""
        for name, rows in resolutions.items():
            self.named_terms[name].chain.prior.resolution = rows

    def begin_search(self) -> None:
        """Prepare for the strides of the search."""
        for predictor in self.predictors:
            if not predictor.exact:
                predictor.reference.separate = True
        for component in self.components.values():
            component.begin_search()

    def fit_without_knots(self) -> None:
        """Make only the first strides of the search. The chain cannot draw afterwards."""
        self.begin_search()
        for turn in range(-LEVELLING, 0):
            engine.search(self.engine, turn)
        self.log_likelihood()  # It brings the predictors up to date.

    def search(self, stopped: Callable[[], bool] = lambda: False) -> None:
        """Walk to the bulk of the posterior. This does not keep the target, and only finds a start.

        Far from the bulk, the cross derivative of two parameters is unreliable. Newton's method
        then either fails, or runs into a spike where an sd vanishes. So the search leaves that
        derivative out.
        """
        best, gained_at = -np.inf, 0
        self.begin_search()
        for turn in range(-LEVELLING, LONGEST_SEARCH):
            # The second guess is the better, since seasons and covariates have then been taken out.
            if turn in (-LEVELLING, 0):
                self.likelihood.hold_latent(self._recurring)
            elif turn == GUESSING:
                self._loosen()
            found = engine.search(self.engine, turn)
            if turn >= 0 and found > best + CLEAR_GAIN:
                best, gained_at = found, turn
            if turn >= gained_at + PATIENCE or stopped():
                break
        self.end_search()

    def end_search(self) -> None:
        """Go to a state that the prior allows, and expand the likelihood about it."""
        self._loosen()
        self.scalars.tuned = 0
        for component in self.components.values():
            component.end_search()
        for predictor in self.predictors:
            if not predictor.exact:
                predictor.reference.separate = _has_monotone_term(predictor)
                recentre(predictor)
        self.effort.balance()

    def count_tuning(self, draws: int) -> None:
        """Count some tuning draws, and now and then see whether the chain has `settled`."""
        self.tuned += draws
        if self.tuned % REVIEW_EVERY == 0:
            self.settled = self.effort.review(self.tuned)

    def tune_once(self, record_at: int = -1) -> None:
        """Make a tuning draw."""
        engine.run(self.engine, 1, True, record_at)
        self.count_tuning(1)

    def freeze(self, set_effort: bool = True) -> None:
        """End the tuning, and count the acceptance rates from now on."""
        if set_effort and self.terms:
            self.effort.freeze(self.tuned)
        for term in self.terms:
            term.chain.tally[:], term.chain.singular = 0.0, 0

    def draw(self, draws: int) -> None:
        """Make some draws, and record them from the start of the outputs."""
        engine.run(self.engine, draws, False, 0)

    def _recorders(self) -> Iterator[tuple[str, Struct, dict[str, tuple[tuple[int, ...], type]]]]:
        yield LIKELIHOOD, self.likelihood, self.likelihood.outputs()
        yield TABLE, self.engine, {"table_draws": (self.table.values.shape, np.float64)}
        for name, component in self.components.items():
            yield name, component, component.outputs()

    def allocate(self, *leading: int) -> Outputs:
        """Make room for the draws of one chain or several. The last of `leading` counts draws."""
        return {
            name: {
                field: np.zeros((*leading, *shape), kind) for field, (shape, kind) in fields.items()
            }
            for name, _, fields in self._recorders()
        }

    def record_to(self, outputs: Outputs, pick: Callable[[Array], Array] = lambda own: own) -> None:
        """Have the draws written to some outputs, or to the part of each that `pick` gives."""
        for name, recorder, _ in self._recorders():
            recorder.assign(**{field: pick(array) for field, array in outputs[name].items()})
