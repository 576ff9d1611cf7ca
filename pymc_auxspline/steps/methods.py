"""The step methods."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_auxspline import compat, inputs
from pymc_auxspline.model.variables import TermRV
from pymc_auxspline.moves.joint import JointSettings
from pymc_auxspline.moves.warm_up import warm_up
from pymc_auxspline.steps.functions import CurveLikelihood, Point
from pymc_auxspline.steps.runner import Runner
from pymc_auxspline.steps.schedules import (
    DefaultRunner,
    IndicatorRunner,
    JointRunner,
    LocationRunner,
)
from pymc_auxspline.steps.terms import ModelTerm, find_term, terms_of


class _TermStep(compat.ChainHooks, BlockedStep):
    """Runs one `Runner` for each term."""

    _state_class = StepMethodState

    def __init__(self, runners: list[Runner], variables: list[Any], rng: Any) -> None:
        model = runners[0].term.model
        self.runners, self.vars = runners, [model.rvs_to_values[rv] for rv in variables]
        self.var_names = [value.name for value in self.vars]
        self.rng, self.tune = get_random_generator(rng), True
        self.stat_names = [runner.stat_names() for runner in runners]
        kinds = {
            name: np.int64 if name.endswith(("_count", "_singular")) else np.float64
            for names in self.stat_names
            for name in names
        }
        self.stats_dtypes = [kinds]
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (kind, []) for name, kind in kinds.items()
        }
        self.counts = [
            f"{runner.name}_{runner.label}count" for runner in runners if "z" in runner.owned
        ]
        for runner in runners:  # Now, so that chains in other processes do not each compile.
            warm_up(isinstance(runner.likelihood, CurveLikelihood))

    def start_chain(self, rng: np.random.Generator) -> None:
        """Forget the last chain, and whatever data it was run on."""
        self.rng, self.tune = rng, True
        for runner in self.runners:
            runner.updater = None

    def stop_tuning(self) -> None:
        """Freeze all that was tuned."""
        if self.tune:
            for runner in self.runners:
                runner.stop_tuning()
        self.tune = False

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one update."""
        stats: dict[str, Any] = {}
        for runner, names in zip(self.runners, self.stat_names, strict=True):
            point, values = runner.run(point, self.rng, self.tune)
            stats.update(zip(names, values, strict=True))
        return point, [stats]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, Any]]:
        if not self.counts:
            return [], {}
        field = f"knots_{self.name}"
        return [TextColumn(f"{{task.fields[{field}]}}", table_column=Column("Knots", ratio=1))], {
            field: [0] * n_chains
        }

    def _make_progressbar_update_functions(self) -> tuple[Any]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            shown = ", ".join(str(stats[name]) for name in self.counts)
            return {f"knots_{self.name}": shown} if self.counts else {}

        return (update,)


def _check_observed(term: ModelTerm) -> None:
    for factor in term.dependents():
        if factor in term.model.observed_RVs:
            data = compat.evaluate_once(term.model.rvs_to_values[factor])
            fault = f"The observed data of {factor.name!r} are infinite or NaN"
            inputs.refuse_rows(~np.isfinite(data), fault, "Drop those rows, or correct them.")


def _check_start(model: pm.Model, point: Point) -> None:
    """Check the starting density, which PyMC does only if NUTS has the whole model."""
    try:
        model.check_start_vals(point, mode=compat.interpreted())
    except (SamplingError, ValueError, AssertionError, IndexError) as error:
        if isinstance(error, SamplingError):
            detail = (
                str(error)
                .split("Logp initial evaluation results:")[-1]
                .split("You can call")[0]
                .strip()
            )
            problem = f"is zero or not finite where sampling starts: {detail}"
            remedy = "Check for impossible data, and that a flat curve at `loc` is possible."
        else:
            problem = f"cannot be evaluated: {str(error).splitlines()[0]}"
            remedy = "Check that x and the observed data have the same length."
        raise ValueError(f"The model's density {problem}. {remedy}") from error


def _term_and_variables(f: Any, model: Any, *parts: str) -> tuple[ModelTerm, list[Any]]:
    term = find_term(pm.modelcontext(model), f)
    if parts[0] not in term.free:
        raise ValueError(
            f"{term.name}_{parts[0]} is fixed in this model, so this step has nothing to move. "
            "Leave it out."
        )
    _check_observed(term)
    return term, [term.free[part] for part in parts]


class SplineStep(_TermStep):
    """The step that `pm.sample` assigns to a spline term by itself.

    Each draw makes many births, deaths, slides, splits and merges of the knots, with the
    coefficients integrated out. Under a normal likelihood with one sd it also updates that sd.
    Under any other, the moves run on a normal stand-in and are corrected exactly.

    Parameters
    ----------
    vars : what `Spline` returned, or a list of such terms or of their variables
        Given only some of a term's variables, it moves those and the coefficients.
    target_accept, max_treedepth and the other options of NUTS
        Ignored.
    """

    # `pm.sample(target_accept=...)` raises unless a step of this name is there to take it, and
    # this step may have left NUTS with nothing to do.
    name = "nuts"

    def __init__(
        self,
        vars: Any,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        **nuts_options: Any,
    ) -> None:
        model = pm.modelcontext(model)
        unknown = (
            set(nuts_options)
            - set(inspect.signature(BaseHMC.__init__).parameters)
            - {"max_treedepth", "early_max_treedepth"}
        )
        if unknown:
            raise ValueError(
                f"SplineStep has no option {min(unknown)!r}. It tunes itself, so leave that out."
            )
        given = vars if isinstance(vars, Sequence) and not isinstance(vars, str) else [vars]
        given = [model.values_to_rvs.get(value, value) for value in given]
        whole = [find_term(model, f) for f in given if f not in model.free_RVs]
        left = [rv for rv in given if rv in model.free_RVs]
        runners: list[Runner] = []
        variables: list[Any] = []
        for term in terms_of(model):
            parts = {part: rv for part, rv in _claims(term).items() if term in whole or rv in left}
            if parts:
                _check_observed(term)
                left = [rv for rv in left if rv not in parts.values()]
                runners.append(DefaultRunner(term, set(parts), compile_kwargs or {}))
                variables += parts.values()
        if left:
            raise ValueError(
                f"SplineStep cannot move {left[0].name!r}. Give it spline terms, and if you fix a "
                "term with pm.do or pm.observe, fix its curve, or else z and gamma along with "
                "beta."
            )
        if initial_point is not None:
            _check_start(model, initial_point)
            for runner in runners:
                runner.likelihood.compile(initial_point, runner.term.arrays())
        super().__init__(runners, variables, rng)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim the variables of every term, and the sd of a plain normal likelihood."""
        if isinstance(var.owner.op, TermRV):
            return Competence.IDEAL
        model = pm.Model.get_context(error_if_none=False)
        terms = terms_of(model) if has_grad and var.ndim == 0 and model is not None else []
        claimed = any(_claims(term).get("noise") is var for term in terms)
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE


def _claims(term: ModelTerm) -> dict[str, Any]:
    normal = term.plain_normal()
    noise = {} if normal is None or normal.noise is None else {"noise": normal.noise}
    return {**term.free, **noise}


class AddDeleteSwapStep(_TermStep):
    """The paper's move of z, with the coefficients integrated out. For normal likelihoods.

    Parameters
    ----------
    f : what `Spline` returned, or its name
    n_moves : int
        Moves in each draw. Half flip one interval's z, and half exchange two.
    """

    name = "add_delete_swap"

    def __init__(
        self, f: Any, n_moves: int = 20, *, model: pm.Model | None = None, rng: Any = None
    ) -> None:
        n_moves = inputs.whole_number(n_moves, "n_moves", 1)
        term, variables = _term_and_variables(f, model, "z", "beta")
        if not term.is_normal():
            raise ValueError(
                "AddDeleteSwapStep needs a normal likelihood whose mean is linear in "
                f"{term.name!r}, and this model has another. Use JointProposalStep, or leave out "
                "`step` to get SplineStep."
            )
        super().__init__([IndicatorRunner(term, n_moves)], variables, rng)


class KnotLocationStep(_TermStep):
    """The paper's move of gamma: each knot is proposed anew, uniformly in its interval.

    The coefficients move with the knot, since holding them fixed mixes badly.

    Parameters
    ----------
    f : what `Spline` returned, or its name
    method : {"metropolis", "rejection"}
        "rejection" draws each location exactly from its conditional. It needs a normal
        likelihood with one sd, for which a bound is known, and suits short intervals.
    """

    name = "knot_location"

    def __init__(
        self, f: Any, method: str = "metropolis", *, model: pm.Model | None = None, rng: Any = None
    ) -> None:
        inputs.one_of(method, "method", ("metropolis", "rejection"))
        term, variables = _term_and_variables(f, model, "gamma", "beta")
        if method == "rejection" and term.plain_normal() is None:
            raise ValueError(
                "method='rejection' needs a bound on the likelihood, and has one only for a "
                f"normal likelihood with one sd whose mean is {term.name!r} plus other terms. Use "
                "method='metropolis'."
            )
        super().__init__([LocationRunner(term, method == "rejection")], variables, rng)


class JointProposalStep(_TermStep):
    """The paper's joint move of z and the coefficients, for any likelihood.

    Parameters
    ----------
    f : what `Spline` returned, or its name
    n_moves : int
        Joint moves in each draw.
    centre : {"mle", "map"}
        Where the proposal for the coefficients is centred. If there is no MLE, the MAP is used.
    delta_z, delta_beta : float
        Multiples of the covariance at the centre, for the joint move and for the random walk.
        Keep `delta_z` at 1 or more: a narrower independence proposal hardly moves.
    kappa : int
        Random-walk updates of the coefficients after each joint move, accepted or not.
    delayed : bool
        Refine each proposal by `kappa` updates before it is tested.
    """

    name = "joint_proposal"

    def __init__(
        self,
        f: Any,
        n_moves: int = 10,
        centre: str = "mle",
        delta_z: float = 1.0,
        delta_beta: float = 0.1,
        kappa: int = 10,
        delayed: bool = False,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
    ) -> None:
        inputs.one_of(centre, "centre", ("mle", "map"))
        settings = JointSettings(
            n_moves=inputs.whole_number(n_moves, "n_moves", 1),
            centre=centre,
            delta_z=inputs.number(delta_z, "delta_z", positive=True),
            delta_beta=inputs.number(delta_beta, "delta_beta", positive=True),
            kappa=inputs.whole_number(kappa, "kappa"),
            delayed=bool(delayed),
        )
        term, variables = _term_and_variables(f, model, "z", "beta")
        super().__init__([JointRunner(term, settings)], variables, rng)


STEP_METHODS.append(SplineStep)
