"""Reading the two columns of a surface's x, and checking that they spread over a plane."""

from collections.abc import Sequence

import numpy as np

from pymc_auxspline.data import inputs, limits
from pymc_auxspline.numerics.jit import Floats2D

# Two x are the same up to scale if their correlation is this close to one.
SAME = 1e-9
# The shapes of the knots are computed four rows at a time.
FEWEST_ROWS = 4


def two_columns(x: inputs.Unchecked, labels: Sequence[str] = ()) -> dict[str, inputs.Unchecked]:
    """Return the columns of a frame, a mapping or an array, by name. Known `labels` pick them."""
    names = list(x) if isinstance(x, dict) else list(getattr(x, "columns", ()))
    by_text = {str(name): name for name in names}
    if labels and all(label in by_text for label in labels):
        return {label: x[by_text[label]] for label in labels}
    if len(by_text) == len(names) == 2:
        if labels and any(name in labels for name in by_text if isinstance(by_text[name], str)):
            raise ValueError(f"x has the columns {names}. Give {list(labels)}, as in the fit.")
        return {text: x[name] for text, name in by_text.items()}
    if isinstance(x, tuple) and len(x) == 2 and all(np.ndim(one) == 1 for one in x):
        return dict(zip("uv", x, strict=True))
    if names or np.ndim(x) != 2 or np.shape(x)[1] != 2:
        found = f"the columns {names[:6]}" if names else f"shape {np.shape(x)}"
        raise ValueError(
            f"x has {found}, and a surface is in two x. Give a frame or an array with two columns. "
            "For one x use `Spline`, and for three add up several terms."
        )
    return dict(zip("uv", np.asarray(x).T, strict=True))


def side_by_side(columns: dict[str, inputs.Unchecked]) -> Floats2D:
    """Join two columns that have been read as numbers."""
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError(
            "The two columns of x differ in length. Give a value of each in every row."
        )
    for name, column in columns.items():
        inputs.refuse_rows(~np.isfinite(column), f"{name} is missing", "Drop those rows.")
    return np.column_stack(list(columns.values()))


def check_plane(x: Floats2D, labels: Sequence[str]) -> None:
    """Refuse two x that do not spread over a plane, or that have too many rows."""
    if len(x) > limits.MAX_SURFACE_ROWS:
        raise ValueError(
            f"x has {len(x):,} rows, and a surface takes at most {limits.MAX_SURFACE_ROWS:,}. "
            "Average the rows within the cells of a grid, or take a sample of them."
        )
    if len(x) < FEWEST_ROWS:
        raise ValueError(f"x has {len(x)} rows, and a surface needs {FEWEST_ROWS}. Give more.")
    for label, column in zip(labels, x.T, strict=True):
        if np.ptp(column) == 0.0:
            raise ValueError(f"{label} is constant. Fit a curve in the other x alone.")
    if 1.0 - abs(np.corrcoef(((x - x[0]) / np.ptp(x, axis=0)).T)[0, 1]) < SAME:
        raise ValueError(
            f"{labels[0]} and {labels[1]} are the same up to scale, so they make no surface. Fit a "
            "curve in one of them."
        )
