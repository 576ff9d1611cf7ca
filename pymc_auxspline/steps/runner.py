"""One step method's work on one term: from a point, through the moves, to a new point."""

import math
import warnings
from typing import Any

import numpy as np

from pymc_auxspline import compat, limits
from pymc_auxspline.model.variables import settings_of
from pymc_auxspline.moves.general import GeneralUpdater
from pymc_auxspline.moves.normal import NormalUpdater
from pymc_auxspline.moves.plan import FREE_MOVES, make_plan
from pymc_auxspline.moves.state import SINGULAR, Draw
from pymc_auxspline.moves.sweep import Move
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.steps.functions import (
    Cached,
    CurveLikelihood,
    NormalLikelihood,
    Point,
    as_value,
    site_of_row,
)
from pymc_auxspline.steps.terms import ModelTerm

# Draws after tuning at which to check whether the count is pressing against its limit.
CROWDING_CHECK = 200


class Runner:
    """Loads a term's state, has a subclass move it, and writes it back with statistics.

    `owned` names the parts that may change: "z", "gamma", "c" and "noise". Beta always does.
    """

    label = ""  # Goes into the names of the statistics that several steps may report.

    def __init__(
        self,
        term: ModelTerm,
        owned: set[str],
        moves: dict[Move, float],
        compile_kwargs: dict[str, Any],
        fast: bool = True,
    ) -> None:
        model, normal = term.model, term.plain_normal() if fast else None
        self.term, self.name, self.owned, self.moves = term, term.name, owned, moves
        self.values = {
            part: (value.name, value.ndim)
            for part, rv in term.free.items()
            for value in [model.rvs_to_values[rv]]
        }
        self.written = [
            (part, *value) for part, value in self.values.items() if part in owned | {"beta"}
        ]
        self.likelihood: NormalLikelihood | CurveLikelihood
        if normal is None:
            self.likelihood = CurveLikelihood(term, compile_kwargs)
            self.scale = Cached(model, model.replace_rvs_by_values([term.scale])[0], compile_kwargs)
        else:
            self.likelihood = NormalLikelihood(term, normal, "noise" in owned, compile_kwargs)
        self.reports_noise = normal is not None and normal.alone
        self.tallied = [*moves, *([Move.C] if "c" in owned else [])]
        self.updater: NormalUpdater | GeneralUpdater | None = None
        self.alone = len(model.free_RVs) == len(owned | {"beta"})  # No other step has work.
        self.singular = 0.0
        self.stats: list[float] = []
        self._others: list[str] = []
        self.check_x()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the chain behind: it holds compiled state, and every chain starts its own."""
        return {**vars(self), "updater": None}

    # What subclasses provide.

    def move_normal(self, updater: NormalUpdater, tune: bool) -> None:
        """Move the state, under a plain normal likelihood."""
        raise NotImplementedError

    def move_general(self, updater: GeneralUpdater, tune: bool) -> None:
        """Move the state, under any other."""
        raise NotImplementedError

    def other_tallies(self) -> list[str]:
        """Name the entries of `updater.tallies` to report."""
        return ["correction"] if isinstance(self.likelihood, CurveLikelihood) else []

    # Statistics.

    def stat_names(self) -> list[str]:
        """Name the statistics, in the order in which `run` gives them."""
        rates = [move.name.lower() for move in self.tallied]
        rates += [
            self.label + name if name == "correction" else name for name in self.other_tallies()
        ]
        shared = [
            "count",
            "singular",
            "log_posterior",
            "first_beta",
            *["noise_sd"] * self.reports_noise,
        ]
        return [f"{self.name}_{rate}_accept" for rate in rates] + [
            f"{self.name}_{self.label}{name}" for name in shared
        ]

    def _stats(self, updater: NormalUpdater | GeneralUpdater, draw: Draw) -> list[float]:
        tally = updater.chain.tally.tolist()
        counts = [tally[move] for move in self.tallied] + [
            updater.tallies[name] for name in self._others
        ]
        singular, self.singular = tally[SINGULAR][0] - self.singular, tally[SINGULAR][0]
        stats = [accepted / (tried or 1) for tried, accepted in counts]
        stats += [updater.count, singular, updater.log_posterior(), draw.beta.item(0)]
        if self.reports_noise:
            stats.append(updater.chain.given.noise.item(0))
        return stats

    def reset_stats(self) -> None:
        """Count acceptances from now on."""
        self.singular, self.kept, self.crowded, self._others = 0.0, 0, 0, self.other_tallies()
        if self.updater is not None:
            self.updater.chain.tally[:] = 0.0
            self.updater.tallies.clear()

    def stop_tuning(self) -> None:
        """Freeze the number of moves."""
        if self.updater is not None:
            self.updater.freeze()
        self.reset_stats()

    def _watch_count(self, updater: NormalUpdater | GeneralUpdater) -> None:
        term = updater.term
        self.kept, self.crowded = self.kept + 1, self.crowded + (updater.count == term.max_knots)
        if self.kept == CROWDING_CHECK and "z" in self.owned:
            settings = settings_of(self.term.frame)
            room = settings.room(np.array(term.space[-2:]), len(term.sites))
            share, slots = self.crowded / self.kept, len(term.intervals)
            advice = limits.crowding_advice(
                self.name, share, term.log_prior, slots, room, settings.own_intervals
            )
            if advice:
                warnings.warn(advice, UserWarning, stacklevel=1)

    # The chain.

    def check_x(self) -> None:
        """Refuse an x that `pm.set_data` has changed, since the prior is tied to the first."""
        training = compat.evaluate_once(self.term.frame.training_x)
        for x in self.likelihood.x:
            if not np.array_equal(compat.evaluate_once(x), training):
                raise ValueError(
                    f"The x of {self.name!r} has changed since the term was made, and its domain "
                    "and prior belong to the first x. To fit new x, build the model again. To "
                    "predict at new x, use pm.sample_posterior_predictive or `predict`, and set "
                    "the first x back before pm.sample."
                )

    def _read(self, point: Point) -> Draw:
        parts = {**self.fixed, **{part: point[name] for part, (name, _) in self.values.items()}}
        z, gamma, beta, c = parts["z"], parts["gamma"], parts["beta"], parts["c"].reshape(-1)
        c = np.exp(c) if "c" in self.values else c
        return Draw(np.array(z, np.int64), np.array(gamma, float), beta.reshape(len(c), -1), c)

    def _begin(self, point: Point, draw: Draw, tune: bool) -> bool:
        """Bring the likelihood up to date with the point, and load a draw."""
        updater, likelihood = self.updater, self.likelihood
        if isinstance(updater, NormalUpdater) and isinstance(likelihood, NormalLikelihood):
            if likelihood.response.update(point):
                updater.set_response(self._response(likelihood), self.rows)
            return updater.begin(draw, likelihood.noise(point, updater.noise))
        assert isinstance(updater, GeneralUpdater) and isinstance(likelihood, CurveLikelihood)
        self.scale.update(point)
        updater.chain.given.scale[:] = self.scale.value
        if likelihood.bind(point):
            updater.reference.refresh(tune)
        return updater.begin(draw, self.scale.value)

    def _response(self, likelihood: NormalLikelihood) -> Floats:
        response = likelihood.response.value
        if response.shape != self.rows.shape:
            raise ValueError(
                f"x has {len(self.rows)} rows and the observed data have {len(response)}. Give "
                "one x for each y."
            )
        return response

    def _start(self, point: Point, rng: np.random.Generator) -> Point:
        """Set up a chain. If its point is the default one, move that to the bulk of the posterior.

        Any other point is left as it is, and has no say in the stand-in.
        """
        self.check_x()
        term, likelihood, free = self.term.arrays(), self.likelihood, self.term.free
        self.fixed = {
            part: compat.evaluate_once(value)
            for part, value in self.term.parts.items()
            if part not in free
        }
        self.plan, self.rows = make_plan(term, self.moves, "c" in self.owned), site_of_row(term)
        likelihood.start(term)
        draw = self._read(point)
        default = not draw.beta.any()
        if isinstance(likelihood, NormalLikelihood):
            self.updater = normal = NormalUpdater(term, rng)
            self._require(self._begin(point, draw, True) and math.isfinite(normal.total))
            if default:
                normal.search(self.plan, self.noise_model)
        else:
            self.scale.forget()
            self.updater = general = GeneralUpdater(term, likelihood, rng)
            likelihood.bind(point)
            self.scale.update(point)
            if default:
                self._require(general.search(draw, self.scale.value, self.plan))
            else:
                moves = FREE_MOVES if "z" in free and "gamma" in free else {}
                origin = {
                    "z": term.start_z,
                    "gamma": term.start_gamma,
                    "c": len(term.x),
                    **self.fixed,
                }
                neutral = Draw(
                    origin["z"],
                    origin["gamma"],
                    0.0 * draw.beta,
                    np.resize(origin["c"], term.curves).astype(float),
                )
                general.search(neutral, self.scale.value, make_plan(term, moves, "c" in free))
                self._require(
                    self._begin(point, draw, True) and math.isfinite(general.log_likelihood)
                )
        self.reset_stats()
        return self._write(point, self.updater.finish(self.plan)) if default else point

    def _require(self, possible: bool) -> None:
        if not possible:
            self.updater = None
            raise ValueError(
                f"The model's density is zero or not finite where {self.name!r} starts. Check the "
                "observed data for infinite or impossible values, and that a flat curve at `loc` "
                "is a possible one."
            )

    @property
    def noise_model(self) -> Any:
        """The function that the updater needs to move the noise, or None if that is not ours."""
        own = isinstance(self.likelihood, NormalLikelihood) and self.likelihood.value is not None
        return self.likelihood.noise_at if own else None  # type: ignore[union-attr]

    def _write(self, point: Point, draw: Draw) -> Point:
        point = point.copy()
        for part, name, ndim in self.written:
            point[name] = as_value(draw, part, ndim)
        if "noise" in self.owned:
            point[self.likelihood.value.name] = np.array(self.updater.noise.value)  # type: ignore[union-attr]
        return point

    def run(self, point: Point, rng: np.random.Generator, tune: bool) -> tuple[Point, list[float]]:
        """Make one update, and return the new point and the statistics."""
        if self.updater is None:
            point = self._start(point, rng)
        updater = self.updater
        assert updater is not None
        if tune and self.alone and updater.effort.may_rest():
            return point, self.stats
        draw = self._read(point)
        if self._begin(point, draw, tune):
            if isinstance(updater, NormalUpdater):
                self.move_normal(updater, tune)
            else:
                self.move_general(updater, tune)
            draw = updater.finish(self.plan)
            point = self._write(point, draw)
            if tune:
                updater.learn()
            else:
                self._watch_count(updater)
        else:
            updater.chain.tally[SINGULAR, 0] += 1
        self.stats = self._stats(updater, draw)
        return point, self.stats
