"""The arguments of `pm.sample` in the one-call functions, and the choice of how to honour them."""

import inspect
import numbers
import warnings
from collections.abc import Collection, Mapping

import numpy as np
import pymc as pm

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import inputs
from pymc_auxspline.fitting import direct
from pymc_auxspline.fitting.finishing import add_log_likelihood, restore_units
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.numerics.precision import SEEDS
from pymc_auxspline.results.diagnostics import problems
from pymc_auxspline.spec.model import to_model
from pymc_auxspline.spec.record import Spec
from pymc_auxspline.spec.shared import SharedSpec
from pymc_auxspline.steps import methods  # noqa: F401  (`pm.sample` must know of `SplineStep`.)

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


def sample(
    spec: Spec | SharedSpec, sampling: Arguments, log_likelihood: bool
) -> tuple[Inference, list[str]]:
    """Sample a model. Return the inference data, and whatever is wrong with the fit."""
    if _needs_pymc(sampling):
        with to_model(spec), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*the most allowed", UserWarning)
            # `problems` makes better checks than PyMC's own.
            idata = pm.sample(**{**sampling, "compute_convergence_checks": False})
            if not hasattr(idata, "posterior"):  # Stopped while tuning, or not inference data.
                return idata, []
            if log_likelihood:
                pm.compute_log_likelihood(idata, progressbar=False)
    else:
        cores, chains = sampling.get("cores"), sampling["chains"]
        run = direct.Run(
            draws=sampling["draws"],
            tune=sampling["tune"],
            generators=_generators(sampling.get("random_seed"), chains),
            threads=direct.processors()
            if cores is None
            else inputs.whole_number(cores, "cores", 1),
            progressbar=bool(sampling.get("progressbar", True)) and not sampling.get("quiet"),
        )
        idata = direct.sample(spec, run)
        if log_likelihood:
            add_log_likelihood(spec, idata)
    restore_units(spec, idata)
    return idata, problems(idata) if sampling.get("compute_convergence_checks", True) else []


def sample_and_warn(
    spec: Spec | SharedSpec, note: str, sampling: Arguments, log_likelihood: bool
) -> Inference:
    """Sample a model for a one-call function, and give that function's caller the warnings."""
    if note:
        warnings.warn(note, UserWarning, stacklevel=3)
    idata, found = sample(spec, sampling, log_likelihood)
    for text in found:
        warnings.warn(text, UserWarning, stacklevel=3)
    return idata
