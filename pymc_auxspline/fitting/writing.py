"""The request for a series, written out as the formula and the arguments that `gam` would take."""

import datetime
import keyword
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_auxspline.data.design import BY, TIME, Saved
from pymc_auxspline.data.inputs import Unchecked
from pymc_auxspline.data.response import COLUMNS
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.numerics.links import LINKS, LOG


def _literal(value: Unchecked) -> str:
    """Return an argument as a formula has it, with dots for what none can hold."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return repr(pd.Timedelta(value) / pd.Timedelta(days=1))
    if isinstance(value, datetime.date | np.datetime64):
        return repr(pd.Timestamp(value).isoformat())
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"[{', '.join(map(_literal, value))}]"
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return repr(value) if isinstance(value, bool | int | float | str) else "..."


def _call(function: str, *arguments: str, **options: Unchecked) -> str:
    keywords = (f"{key}={_literal(value)}" for key, value in options.items())
    return f"{function}({', '.join([*arguments, *keywords])})"


def _unused(name: str, taken: list[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _right_side(request: Request, time: str, covariates: list[str]) -> str:
    mean = request.mean
    assert mean.trend is not None
    by = []
    if mean.trend.by is not None:
        name = _unused(BY, covariates)
        by = [f"by=C({name})" if request.formula.variables[BY].levels else f"by=I({name})"]
    kind = {} if mean.trend.kind == "auto" else {"kind": mean.trend.kind}
    terms = [_call("trend", time, *by, **kind, **mean.trend.options)]
    for seasons in mean.seasons:
        periods = [] if seasons.periods is None else list(map(_literal, seasons.periods))
        terms += [_call("season", time, period) for period in periods] or [_call("season", time)]
    plain = (name.isidentifier() and not keyword.iskeyword(name) for name in covariates)
    terms += [name if ok else f"`{name}`" for name, ok in zip(covariates, plain, strict=True)]
    if mean.correlation is not None:
        terms.append(_call("ar", time, **({"white": True} if mean.correlation.white else {})))
    return " + ".join(terms + ["outliers()"] * mean.outliers)


def _arguments(request: Request, time: str) -> dict[str, Saved]:
    family, response = request.family, request.response
    found: dict[str, Saved] = {} if family.name == "normal" else {"family": family.name}
    if 1 in request.sides:
        found["sigma"] = f"~ trend({time})"
    if request.transform is LOG:
        found["transform"] = LOG.name
    if request.bounds is not None:
        found["bounds"] = list(request.bounds)
    if response.link is not LINKS[family.links[0]]:
        found["link"] = response.link.name
    numbers = {"threshold": response.threshold, "rate": response.rate, "q": response.q}
    given = {*response.columns} | ({"weights"} if response.repeats is not None else set())
    found |= {key: key for key in COLUMNS if key in given}
    return found | {key: one for key, one in numbers.items() if one}


def with_formula(request: Request) -> Request:
    """Give a request its text. Its columns are y, x, the covariates, and `weights` and the like."""
    covariates = [one.text for one in request.formula.covariates.values()]
    time = _unused(TIME, covariates)
    text = f"{request.name} ~ {_right_side(request, time, covariates)}"
    formula = replace(request.formula, text=text, arguments=_arguments(request, time))
    return replace(request, formula=formula)
