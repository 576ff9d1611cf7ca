"""The terms of a formula that are in time: `trend`, `season`, `ar` and `outliers`."""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, levels
from pymc_auxspline.data.asked import Correlation, Seasons, Terms, Trend
from pymc_auxspline.data.design import BY, TIME, Variable, column_of, columns_in
from pymc_auxspline.data.expansion import Expander
from pymc_auxspline.data.formula import TIMED, Atom, Side
from pymc_auxspline.data.inputs import DataFrameLike
from pymc_auxspline.data.terms import fault

# A column of numbers with one of these names is taken for a time, by `check` alone.
NAMES_OF_TIME = ("date", "time", "t", "hour", "day", "week", "month", "year", "visit")


def is_like_a_time(variable: Variable) -> bool:
    """Tell whether a variable holds dates, or has the name of a time."""
    names = [name.lower().removesuffix("s") for name in columns_in(variable.tree)]
    is_named = len(names) == 1 and names[0] in NAMES_OF_TIME
    return variable.levels is None and (variable.zone is not None or is_named)


def refuse_missing_times(data: DataFrameLike, response: Atom, atoms: list[Atom]) -> None:
    """Refuse a y that has no time. Leaving it out would join its neighbours in silence."""
    has_y = np.all([column_of(data, name).notna() for name in columns_in(response.tree)], axis=0)
    for atom in (one for one in atoms if one.kind in TIMED):
        for name in columns_in(atom.tree):
            missing = column_of(data, name).isna().to_numpy() & has_y
            fault_text = f"{name}, the time of {atom.label}, is missing"
            inputs.refuse_rows(missing, fault_text, "Fill it in, or drop those rows.")


def _add_time(expander: Expander, atom: Atom, key: str | None = TIME) -> str:
    """Add a column of times, which may be ISO text or Periods."""
    plain = Atom(atom.text, atom.tree)
    if atom.tree[0] != "column":
        return expander.register(plain, expander.variable(plain), key)
    axis = inputs.read(expander.with_gaps(column_of(expander.frame, atom.tree[1])), atom.text)[1]
    variable = Variable(atom.text, atom.tree, zone=axis.zone, frequency=axis.frequency)
    return expander.register(plain, variable, key)


def _options(atom: Atom, *known: str) -> dict[str, inputs.Unchecked]:
    options = dict(atom.options)
    if len(options) < len(atom.options):
        raise fault(f"gives {atom.label} an argument twice", "Give it once.")
    for key in {*options, *["by"] * (atom.by is not None)} - set(known):
        raise fault(f"gives {atom.label} the argument {key}", f"It takes {' and '.join(known)}.")
    return options


def _trend(expander: Expander, atom: Atom) -> Trend:
    x, options, by = _add_time(expander, atom), dict(atom.options), None
    if atom.by is not None:
        by = expander.register(atom.by, expander.variable(atom.by), BY)
    return Trend(x, str(options.pop("kind", "auto")), options, by)


def _seasons(expander: Expander, atom: Atom) -> Seasons:
    period = _options(atom, "period").get("period")
    periods = list(period) if isinstance(period, tuple) else [period]
    return Seasons(_add_time(expander, atom), None if period is None else periods)


def _correlation(expander: Expander, atom: Atom) -> Correlation:
    white = _options(atom, "by", "white").get("white", False)
    if not isinstance(white, bool):
        raise fault(f"gives {atom.label} white={white!r}", "Give True or False.")
    x = _add_time(expander, atom)
    return Correlation(x, None if atom.by is None else expander.add(atom.by, True), white)


def expand_with_time(expander: Expander, side: Side, prefix: str) -> Terms:
    """Return all the terms of one side."""
    atoms = [side.atoms[key] for term in side.terms for key in term.atoms]
    trends, seasons, correlations, outliers = (
        [atom for atom in atoms if atom.kind == kind] for kind in TIMED
    )
    if len(trends) > 1:
        labels = " and ".join(atom.label for atom in trends)
        raise fault(f"has two trends, {labels}", "Keep one, and write the other as s(t, degree=1).")
    if len(correlations) > 1:
        labels = " and ".join(atom.label for atom in correlations)
        raise fault(f"has two ar terms, {labels}", "Keep one: ar(t), or ar(t, by=g).")
    trend = _trend(expander, *trends) if trends else None
    correlation = _correlation(expander, *correlations) if correlations else None
    cycles = [_seasons(expander, atom) for atom in seasons]
    # A trend holds the level, so a factor beside it has contrasts, as it has beside an intercept.
    terms = expander.expand(side._replace(intercept=side.intercept or bool(trends)), prefix)
    return replace(
        terms, trend=trend, seasons=cycles, correlation=correlation, outliers=bool(outliers)
    )


def add_spare_time(expander: Expander, data: DataFrameLike) -> None:
    """Keep a column of times that the formula leaves out, so that `check` can look along it."""
    if any(map(is_like_a_time, expander.variables.values())):
        return
    names = list(getattr(data, "columns", data))  # type: ignore[arg-type]
    for name in names:
        if not isinstance(name, str) or names.count(name) > 1 or name in expander.frame:
            continue
        column = levels.as_series(data[name])
        is_date = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
        if is_date or is_like_a_time(Variable(name, ["column", name])):
            with contextlib.suppress(ValueError, IndexError):  # It is no time, then.
                values, axis = inputs.column(column.iloc[expander.frame.index], name)
                if np.isfinite(values).all():
                    expander.put(TIME, Variable(name, ["column", name], zone=axis.zone), values)
                    return
