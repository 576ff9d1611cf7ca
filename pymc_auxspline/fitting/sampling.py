"""The arguments of `pm.sample` in the one-call functions, and the choice of how to honour them."""

import contextlib
import inspect
import numbers
import signal
import threading
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import inputs
from pymc_auxspline.fitting import direct
from pymc_auxspline.fitting.finishing import (
    add_log_likelihood,
    is_zarr,
    jacobian_note,
    restore_store,
    restore_units,
)
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.numerics.precision import SEEDS
from pymc_auxspline.results.problems import interruption, problems
from pymc_auxspline.spec.engine import make_run
from pymc_auxspline.spec.model import to_model
from pymc_auxspline.spec.responses import Record
from pymc_auxspline.steps import methods  # noqa: F401  (`pm.sample` must know of `SplineStep`.)
from pymc_auxspline.traces.draws import CUT_SHORT, group

DEFAULTS = {"draws": 1000, "tune": 1000, "chains": 4}
# The engine honours these itself, or has no NUTS and no BLAS for them to set.
_DIRECT = {*DEFAULTS, "cores", "random_seed", "progressbar", "quiet", "compute_convergence_checks"}
_DIRECT |= {"target_accept", "nuts", "blas_cores"}
_PYMC_DEFAULTS = {key: one.default for key, one in inspect.signature(pm.sample).parameters.items()}


def split_arguments(arguments: Arguments, of_model: Collection[str]) -> tuple[Arguments, Arguments]:
    """Separate the arguments of the model from those of `pm.sample`."""
    known = {*_PYMC_DEFAULTS, *_DIRECT} - {"model", "kwargs"}
    sampling = {key: value for key, value in arguments.items() if key not in of_model}
    for key in sampling.keys() - known:
        raise ValueError(
            f"{key} is not an argument of `Spline` or of `pm.sample`. "
            f"The model's arguments are {', '.join(of_model)}."
        )
    for key, default in DEFAULTS.items():
        value = default if sampling.get(key) is None else sampling[key]
        sampling[key] = inputs.whole_number(value, key, 0 if key == "tune" else 1)
    return {key: value for key, value in arguments.items() if key in of_model}, sampling


def all_draws(sampling: Arguments) -> int:
    """Count the draws of all the chains, with their tuning."""
    return int(sampling["chains"] * (sampling["draws"] + sampling["tune"]))


def _needs_pymc(sampling: Mapping[str, object]) -> bool:
    """Tell whether an argument asks for something that only `pm.sample` does."""
    given = ((value, _PYMC_DEFAULTS[key]) for key, value in sampling.items() if key not in _DIRECT)
    usual = all(isinstance(value, type(default)) and value == default for value, default in given)
    return not usual or isinstance(sampling.get("random_seed"), np.random.RandomState)


def _generators(seed: object, chains: int) -> list[np.random.Generator]:
    """Return a stream for each chain, from one seed or from one for each."""
    if isinstance(seed, list | tuple | np.ndarray) and len(seed) == chains:
        return [np.random.default_rng(inputs.whole_number(one, "random_seed")) for one in seed]
    if isinstance(seed, np.random.Generator):  # Drawing from it, as PyMC does, makes it move on.
        seed = int(seed.integers(SEEDS))
    if seed is None or (isinstance(seed, numbers.Integral) and int(seed) >= -1):
        return np.random.default_rng(None if seed in (None, -1) else int(seed)).spawn(chains)
    raise ValueError(
        f"random_seed={seed!r} is not allowed. Give a whole number from 0 up, a Generator, or a "
        f"number for each of the {chains} chains."
    )


@contextlib.contextmanager
def _ctrl_c_deferred() -> Iterator[list[int]]:
    """Note a Ctrl-C in the list that is given, and raise nothing, while a trace is half made."""
    pressed = list[int]()
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield pressed
        return
    signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, handler)


def _through_pymc(record: Record, sampling: Arguments) -> Callable[[], Inference]:
    """Run `pm.sample`, and return the function that puts its trace in the units of y."""
    if sampling.get("trace") is None and sampling.get("var_names") is None:
        direct.check_size(make_run(record, np.random.default_rng(0)), all_draws(sampling))
    with to_model(record), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the most allowed", UserWarning)
        # `problems` makes better checks than PyMC's own.
        idata = pm.sample(**{**sampling, "compute_convergence_checks": False})

    def finish() -> Inference:
        store = sampling.get("trace")
        if idata is not store and hasattr(idata, "posterior"):
            restore_units(record, idata)
        if is_zarr(store):
            restore_store(record, store)
        return idata

    return finish


def _directly(record: Record, sampling: Arguments) -> Callable[[], Inference]:
    """Run the engine, and return the function that makes the trace."""
    cores, chains = sampling.get("cores"), sampling["chains"]
    run = direct.Schedule(
        draws=sampling["draws"],
        tune=sampling["tune"],
        generators=_generators(sampling.get("random_seed"), chains),
        threads=direct.processors() if cores is None else inputs.whole_number(cores, "cores", 1),
        progressbar=bool(sampling.get("progressbar", True)) and not sampling.get("quiet"),
    )
    make_trace = direct.sample(record, run)

    def finish() -> Inference:
        restore_units(record, idata := make_trace())
        return idata

    return finish


def _note_if_cut_short(idata: Inference, sampling: Arguments) -> bool:
    """Have a trace say so if it holds fewer draws than were asked for. Tell whether it does."""
    sizes = group(idata, "posterior").sizes
    made, asked = (sizes["chain"], sizes["draw"]), (sampling["chains"], sampling["draws"])
    if made[0] >= asked[0] and made[1] >= asked[1]:
        return False
    idata.posterior.attrs[CUT_SHORT] = (
        f"The run was cut short: it has {made[0]} chain(s) of {made[1]:,} draws, where {asked[0]} "
        f"of {asked[1]:,} were asked for."
    )
    return True


class Outcome(NamedTuple):
    """A finished run."""

    idata: Inference
    problems: list[str]  # What is wrong with the fit, the gravest first.
    interrupted: bool


def sample(record: Record, sampling: Arguments, log_likelihood: bool) -> Outcome:
    """Sample a model, and check the fit. Once there are draws, Ctrl-C loses none of them."""
    finish = (_through_pymc if _needs_pymc(sampling) else _directly)(record, sampling)
    with _ctrl_c_deferred() as pressed:
        idata = finish()
        is_store = idata is sampling.get("trace")
        if is_store or not hasattr(idata, "posterior"):  # Stopped while tuning, or another type.
            return Outcome(idata, [], False)
        cut_short = _note_if_cut_short(idata, sampling)
    with contextlib.suppress(KeyboardInterrupt):
        if not pressed:
            if log_likelihood:
                add_log_likelihood(record, idata, sampling.get("trace"))
            checks = sampling.get("compute_convergence_checks", True)
            return Outcome(idata, problems(idata) if checks else interruption(idata), cut_short)
    lacks = log_likelihood and not len(group(idata, "log_likelihood"))
    skipped = "The closing checks were interrupted. `summary` makes them."
    skipped += " The trace has no log_likelihood." * lacks
    return Outcome(idata, [*interruption(idata), skipped], True)


def notes_on_input(record: Record, note: str, log_likelihood: bool) -> str:
    """Return all that there is to say before sampling."""
    return f"{note} {jacobian_note(record) * log_likelihood}".strip()


def sample_and_warn(
    record: Record, note: str, sampling: Arguments, log_likelihood: bool
) -> Inference:
    """Sample a model for a one-call function. Its caller gets any notes, and then one warning."""
    if note := notes_on_input(record, note, log_likelihood):
        warnings.warn(note, UserWarning, stacklevel=3)
    outcome = sample(record, sampling, log_likelihood)
    if outcome.problems:
        warnings.warn(" ".join(outcome.problems), UserWarning, stacklevel=3)
    return outcome.idata
