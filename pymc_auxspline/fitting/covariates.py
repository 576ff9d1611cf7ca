"""Plain terms with their default priors: those of a formula, and the `covariates` of a series."""

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_auxspline.components.linear import Linear
from pymc_auxspline.data import inputs
from pymc_auxspline.data.design import Formula, Part, Rows, covariate_frame
from pymc_auxspline.data.expansion import Expander
from pymc_auxspline.data.formula import Atom, Side
from pymc_auxspline.data.terms import Product
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D, Ints

# The prior sd of a coefficient, in sds of y (or units of the link) for each sd of its column.
WIDTH = 2.5
# Directions of the design that are weaker than this are exact collinearity, but for rounding.
RANK_TOLERANCE = 1e-12
# A column whose own part is less than this share of its uncentred size has under two good digits.
ROUNDING = 1e-14
# A column that lies this many of its own sds from zero can lose its digits in a product or a power.
FAR_FROM_ZERO = 30.0


def _inflation(columns: Floats2D) -> tuple[Floats, Array]:
    """Return each column's variance inflation factor, and whether the others fix it exactly.

    The columns have a mean square of one, and are overwritten. Their products would square the
    condition number, so the singular values come from the triangle of their QR factors.
    """
    if not columns.size:
        return np.empty(0), np.empty(0, bool)
    triangle = linalg.qr(columns, overwrite_a=True, mode="raw")[1] / np.sqrt(len(columns))
    _, strengths, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = strengths > RANK_TOLERANCE * strengths[0]
    inflation = ((directions[kept] / strengths[kept, None]) ** 2).sum(axis=0)
    return inflation, ~np.isclose((directions[kept] ** 2).sum(axis=0), 1.0)


def _lost_digits(parts: list[Part], fixed: Array, rows: Rows) -> list[str]:
    """Return a note if a column may be a sum of others only because it has been rounded."""
    columns = [pair for part in parts for pair in zip(part.labels, part.columns, strict=True)]
    for (label, product), is_fixed in zip(columns, fixed, strict=True):
        numbers = [rows.values[key] for key, level in product if level is None]
        if is_fixed and any(abs(one.mean()) > FAR_FROM_ZERO * one.std() for one in numbers):
            return [
                f"{label} is far from zero, and to within rounding it is a sum of other columns, "
                "so only the prior tells them apart. Leave one out, or centre them first, as in "
                "I(center(x)**2)."
            ]
    return []


def plain_terms(parts: list[Part], expander: Expander, loc: float, unit: float) -> list[Linear]:
    """Give each coefficient a prior that widens as the other columns explain its own.

    Its standard error does the same. So moving the zero of a column, which mixes it with its
    interactions, changes little.
    """
    rows = expander.rows
    whole = np.hstack([np.empty((rows.size, 0)), *(part.matrix(rows) for part in parts)])
    sizes = np.sqrt(np.einsum("ij,ij->j", whole, whole) / rows.size)
    sizes[sizes == 0.0] = 1.0  # A cell of an interaction that holds no rows.
    whole /= sizes
    inflation, fixed = _inflation(whole)
    centres = np.array([centre for part in parts for centre in part.centres])
    rounding = ROUNDING * np.hypot(1.0, centres / sizes)
    expander.notes += _lost_digits(parts, fixed | (inflation * rounding**2 > 1.0), rows)
    widths, found = WIDTH * np.sqrt(np.maximum(inflation, 1.0)) / sizes, []
    widths *= unit if any(part.is_intercept for part in parts) else np.hypot(unit, loc)
    for part in parts:
        own = widths[: len(part.columns)]
        widths = widths[len(part.columns) :]
        centre, width = (loc, 2.0 * own) if part.is_intercept else (0.0, own)
        found.append(Linear(part.variable, part, np.full(len(own), centre), width))
    return found


def _refuse_other_order(covariates: inputs.Unchecked, y: inputs.Unchecked) -> None:
    """Refuse rows that are matched by place, when their labels say that they do not match."""
    if isinstance(covariates, pd.DataFrame | pd.Series) and isinstance(y, pd.DataFrame | pd.Series):
        labelled = not any(isinstance(one.index, pd.RangeIndex) for one in (covariates, y))
        overlap = labelled and covariates.index.isin(y.index).any()
        if overlap and not covariates.index.equals(y.index):
            raise ValueError(
                "covariates and y have different indexes. Pass covariates.reindex(y.index)."
            )


def read_covariates(
    covariates: inputs.Unchecked, y: inputs.Unchecked, kept: Ints, unit: float
) -> tuple[list[Linear], Rows, Formula | None, str]:
    """Return a coefficient or contrasts for each column, its values in the `kept` rows, and a note.

    Numbers are centred. So the trend is y at their means, and at each factor's first level.
    """
    frame = covariate_frame(covariates, len(y))
    _refuse_other_order(covariates, y)
    for name, column in frame.items():
        missing = column.isna().to_numpy() & np.isin(np.arange(len(y)), kept)
        inputs.refuse_rows(missing, f"The covariate {name!r} is missing", "Fill it in.")
    frame = frame.iloc[kept]
    constant = [name for name in frame if frame[name].nunique() == 1]
    atoms = [Atom(name, ["column", name]) for name in frame if name not in constant]
    note = f"The covariates {constant} are constant, and are left out." if constant else ""
    if not atoms:
        return [], Rows(len(kept), {}), Formula("", {}, {}), note
    named = {f"v{i}": atom for i, atom in enumerate(atoms)}
    expander = Expander(frame)
    parts = expander.expand(Side([Product((key,)) for key in named], True, named)).parts
    found = [one for one in plain_terms(parts, expander, 0.0, unit) if not one.part.is_intercept]
    return (
        found,
        expander.rows,
        Formula("", expander.variables, {}),
        " ".join([note, *expander.notes]).strip(),
    )
