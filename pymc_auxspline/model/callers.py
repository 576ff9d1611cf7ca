"""Which of PyMC's functions is asking for a density.

PyMC gives a distribution no way to know, and no hook by which to decline. So this reads the call
stack, and `tests/model/test_callers.py` fails by name if PyMC moves those functions.
"""

import inspect
from collections.abc import Iterator
from typing import Any

from pytensor.compile import SharedVariable
from pytensor.graph import Constant

_UNSUITED = {
    "pymc.smc": "pm.sample_smc cannot sample a Spline: its moves leave the knots where they start",
    "pymc.tuning.starting": "pm.find_MAP cannot fit a Spline: it has no way to move the knots",
}


def _pymc_frames() -> Iterator[tuple[str, str]]:
    frame = inspect.currentframe()
    while frame is not None:
        if (module := frame.f_globals.get("__name__", "")).startswith("pymc."):
            yield module, frame.f_code.co_name
        frame = frame.f_back


def refuse_unsuited_methods(value: Any) -> None:
    """Stop a method that would give a poor answer without a word, unless the value is fixed."""
    for module, _ in () if isinstance(value, Constant | SharedVariable) else _pymc_frames():
        for start, fault in _UNSUITED.items():
            if module.startswith(start):
                raise ValueError(
                    f"{fault}. Use pm.sample; `estimate(idata, method='map')` then gives the "
                    "most probable curve, and az.compare weighs models."
                )


def wants_pointwise_likelihood() -> bool:
    """Tell whether the density is for LOO, and will never be summed."""
    return any(name == "compute_log_likelihood" for _, name in _pymc_frames())
