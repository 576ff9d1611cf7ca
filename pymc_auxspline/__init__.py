"""Bayesian curve fitting with free knots, as one line of a PyMC model."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pymc_auxspline.api import *  # noqa: F403

__version__ = "0.1.0"

# The names of submodules, which Python asks for here before it imports them.
_PARTS = {"api", "compat", "demo", "data"}


def _load(name: str) -> object:
    """Load the interface on first use: Numba and SciPy are slow to import, and PyMC 6 waits too."""
    if name in _PARTS or (name.startswith("_") and name != "__all__"):
        raise AttributeError(name)
    api = importlib.import_module("pymc_auxspline.api")
    if name not in (*api.__all__, "__all__"):
        raise AttributeError(f"module 'pymc_auxspline' has no attribute {name!r}")
    return getattr(api, name)


if not TYPE_CHECKING:  # Type checkers would accept any misspelt name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*importlib.import_module("pymc_auxspline.api").__all__, "__version__"]
