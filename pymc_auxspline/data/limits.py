"""The limits on a term's size, and what to say when one is reached."""

import os
from pathlib import Path

import numpy as np

from pymc_auxspline.numerics.term import Term

# Each interval is three numbers in every draw, and the cost of a move grows with the cube of the
# number of curves.
MAX_INTERVALS = 100_000
MAX_CURVES = 16
# A surface's rows and its knots in the plane. A chain holds a value for each row of each knot.
MAX_SURFACE_ROWS, MAX_SURFACE_KNOTS = 200_000, 500
# The default intervals leave room for this many knots at the least, if the data do.
FEWEST_SLOTS = 24
# Levels of `by`: with a free curve for each, and pooled.
MAX_FREE_LEVELS, MAX_LEVELS = 64, 20_000
# Values of the curve in one draw. Four default chains of this many take 16 GB.
MAX_RECORDED = 250_000
# Bytes that `fit` lets the recorded curve take. PyMC briefly holds two copies.
MAX_TRACE_BYTES = 4 * 2**30
# A formula's characters, its depth of brackets and operators, its terms, and its plain columns.
MAX_FORMULA, MAX_NESTING, MAX_TERMS, MAX_COLUMNS = 10_000, 30, 200, 2_000
BYTES_PER_VALUE = 8
# A trace or a design may take this share of the memory. Reading it takes about as much again.
MEMORY_SHARE = 0.5
# So few values always fit, and the memory is not looked up for them.
FEW_VALUES = 10_000_000
# `detect` records a curve only if it takes no more than this share of what a trace may.
RECORDED_SHARE = 1 / 16
# A limit on the count is said to bind if more than this share of the draws are at it.
CROWDED_SHARE = 0.05


def _number_in(path: str) -> float:
    """Return the number that a file of the kernel's starts with, or infinity if there is none."""
    try:
        return float(Path(path).read_text().split()[0])
    except (OSError, ValueError):
        return np.inf


def usable_memory() -> float:
    """Return the bytes that this process may take: the machine's, or less under a limit."""
    if not hasattr(os, "sysconf"):  # Windows has none of these, and pages to disk.
        return np.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    in_use = np.nan_to_num(_number_in("/proc/self/statm"), posinf=0.0) * page
    own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    left = [limit - in_use for limit in own if limit != resource.RLIM_INFINITY]
    container = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
    return float(min(page * os.sysconf("SC_PHYS_PAGES"), *map(_number_in, container), *left))


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse to allocate so many bytes that there would be no room to work with them."""
    if size > MEMORY_SHARE * (usable := usable_memory()):
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, and this process has "
            f"{max(usable, 0.0) / 2**30:,.1f} GiB for that and all its other work. {remedy}."
        )


def check_columns(rows: int, columns: int) -> None:
    """Refuse plain columns that are too large to hold, with the copies that their prior needs."""
    if rows * columns > FEW_VALUES:
        check_memory(
            2 * BYTES_PER_VALUE * rows * columns,
            f"{columns:,} plain columns of {rows:,} rows",
            "Enter a factor with many levels as a group: (1 | g)",
        )


def is_worth_recording(draws: int, values: int) -> bool:
    """Tell whether `detect` keeps its curves: if each takes a small share of what a trace may."""
    return BYTES_PER_VALUE * draws * values <= RECORDED_SHARE * MAX_TRACE_BYTES


def check_draws(draws: int, points: int) -> None:
    """Refuse to make more draws of a curve than memory is likely to hold."""
    size = BYTES_PER_VALUE * draws * points
    if size > 2 * MAX_TRACE_BYTES:
        raise ValueError(
            f"The draws at {points:,} points would take {size / 2**30:.0f} GiB. Pass a shorter x, "
            "or use `estimate` for the mean."
        )


def crowding_advice(name: str, share: float, term: Term) -> str:
    """Say what to raise if `share` of the draws have the most knots allowed, or return "".

    A few intervals of the user's own that are all in use are a choice, and not a limit.
    """
    most = term.max_knots
    slots = len(term.intervals)
    own = term.settings.own_intervals
    room = term.settings.room(term.domain, len(term.sites))
    if most >= room or np.isfinite(term.log_prior).sum() == 1:
        return ""
    if own and most == slots:
        crowded, remedy = share > 0.5 and slots > 3, "Give more `intervals`"
    else:
        crowded, remedy = share > CROWDED_SHARE, "Raise `max_knots`"
    if not crowded:
        return ""
    return (
        f"{share:.0%} of the draws of {name!r} have {most} knots, the most allowed (max_knots), "
        f"so the curve may be too stiff. {remedy}, unless that limit is meant or `check` finds "
        "that the knots are following correlated or uneven noise."
    )
