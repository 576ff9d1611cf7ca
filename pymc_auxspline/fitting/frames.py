"""`detect` on a frame: a response for each column, and the knots that they share."""

import dataclasses
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from pymc_auxspline.data import inputs, limits
from pymc_auxspline.data.response import COLUMNS
from pymc_auxspline.data.strays import stray_times
from pymc_auxspline.fitting.observed import Arguments
from pymc_auxspline.fitting.request import Request
from pymc_auxspline.fitting.series import prepare
from pymc_auxspline.model.shared import SharedKnots, refuse_unshareable, series_names
from pymc_auxspline.model.stored import StoredTerm
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.spec.responses import Record

# The notes of this many series are given in full.
MOST_NOTES = 5


def as_frame(y: inputs.Unchecked) -> inputs.DataFrameLike | None:
    """Return y as a frame, if it has several columns."""
    if isinstance(y, np.ndarray) and y.ndim == 2 and 1 < y.shape[1] < y.shape[0]:
        return pd.DataFrame(y)
    return y if len(list(getattr(y, "columns", ()))) > 1 else None


def _numbers(frame: inputs.DataFrameLike, label: Hashable) -> Floats:
    remedy = (
        "Leave it out of the frame, or if it holds the times, pass it as x or make it the index."
    )
    try:
        values, axis = inputs.column(frame[label], f"The column {label!r}")
    except ValueError as error:
        raise ValueError(f"Each column must be a series of numbers. {error} {remedy}") from None
    if axis.zone is not None:
        raise ValueError(f"The column {label!r} holds dates, and not numbers. {remedy}")
    return values


def _own_arguments(model: Arguments, label: Hashable) -> Arguments:
    """Return the arguments for one series, which takes its own column of any frame of them."""
    own = dict(model)
    for key in model.keys() & COLUMNS:
        if (frame := as_frame(model[key])) is not None:
            if label not in list(frame.columns):
                raise ValueError(f"{key} has no column {label!r}. Give it the columns of y.")
            own[key] = frame[label]
    return own


def make_record(
    x: inputs.Unchecked,
    frame: inputs.DataFrameLike,
    model: Arguments,
    draws: int,
    ask: Callable[[inputs.Unchecked, Arguments], Request],
) -> tuple[Record, str]:
    """Check the series. `ask` makes the request of a column, given the model's arguments."""
    labels = list(frame.columns)
    given = {key: one for key, one in model.items() if one is not None}
    series_names(labels)
    refuse_unshareable(given)
    values = np.array([_numbers(frame, label) for label in labels])
    places, axis = inputs.column(x, "x")
    if len(places) != values.shape[1]:
        raise ValueError(f"x has {len(places)} rows and y has {values.shape[1]}. Give one x a row.")
    seen = places[~np.isnan(values).all(axis=0) & ~np.isnan(places)]
    seen = seen[~stray_times(seen)]
    common: Arguments = {"record": limits.is_worth_recording(draws, values.size)}
    if len(np.unique(seen)) > 1:  # Otherwise the first series says what is wrong.
        common["domain"] = seen.min(), seen.max()
    specs, notes = [], []
    for label in labels:
        arguments = common | _own_arguments(model, label) | {"n_knots": None}
        try:
            spec, note = prepare(ask(frame[label], arguments))
        except ValueError as error:
            raise ValueError(f"In the series {label!r}: {error}") from None
        specs.append(spec)
        notes += [f"In the series {label!r}: {note}"] * bool(note)
    trends = [spec.terms(0)[0].stored.term for spec in specs if spec.trend]
    if not trends:
        raise ValueError("family='genpareto' does not go with several series. Fit each on its own.")
    longest = max(trends, key=lambda term: term.max_knots)
    everywhere = StoredTerm(dataclasses.replace(longest, x=seen), axis)
    knots = SharedKnots.make(str(specs[0].trend), everywhere, labels, given)
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES:] = [f"There are such notes on {len(notes) - MOST_NOTES} more series."]
    return Record.sharing(knots, specs), " ".join(notes)
