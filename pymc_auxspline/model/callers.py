"""Which of PyMC's functions is asking, for a density or for a step.

PyMC gives a distribution no way to know, and no hook by which to decline. So this reads the call
stack, and `tests/model/test_callers.py` fails by name if PyMC moves those functions.
"""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Constant

_UNSUITED = {
    "pymc.smc": "pm.sample_smc cannot sample a Spline: its moves leave the knots where they start",
    "pymc.tuning.starting": "pm.find_MAP cannot fit a Spline: it has no way to move the knots",
}


def _pymc_frames() -> Iterator[tuple[str, FrameType]]:
    frame = inspect.currentframe()
    while frame is not None:
        if (module := frame.f_globals.get("__name__", "")).startswith("pymc."):
            yield module, frame
        frame = frame.f_back


def refuse_unsuited_methods(value: object) -> None:
    """Stop a method that would give a poor answer without a word, unless the value is fixed."""
    for module, _ in () if isinstance(value, Constant | SharedVariable) else _pymc_frames():
        for start, fault in _UNSUITED.items():
            if module.startswith(start):
                raise ValueError(
                    f"{fault}. Use pm.sample; `estimate(idata, method='map')` then gives the "
                    "most probable curve, and az.compare weighs models."
                )


def _assignment() -> dict[str, Any]:
    """Return the local variables of PyMC's function that assigns the steps, if that is running."""
    assigning = (f for _, f in _pymc_frames() if f.f_code.co_name == "assign_step_methods")
    return next((dict(frame.f_locals) for frame in assigning), {})


def model_being_sampled() -> pm.Model | None:
    """Return the model whose variables are being given steps. It need not be the current one."""
    return _assignment().get("model")


def steps_given_with(step: object) -> list[Any] | None:
    """Return the caller's other steps, if `pm.sample` is now looking at one that it was given."""
    given = _assignment().get("provided_steps", ())
    return [one for one in given if one is not step] if any(one is step for one in given) else None


def variables_given_to_steps() -> set[Any]:
    """Return the value variables of the caller's steps, while the rest are being given theirs."""
    return set(_assignment().get("assigned_vars", ()))


def wants_pointwise_likelihood() -> bool:
    """Tell whether the density is for LOO, and will never be summed."""
    return any(frame.f_code.co_name == "compute_log_likelihood" for _, frame in _pymc_frames())
