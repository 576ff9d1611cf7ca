"""Intercepts, slopes and contrasts, with their default priors."""

import numpy as np
from scipy import linalg

from pymc_auxspline.components.linear import Linear
from pymc_auxspline.data.design import Part, Rows
from pymc_auxspline.numerics.jit import Array, Floats, Floats2D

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


def plain_terms(
    parts: list[Part], rows: Rows, loc: float, unit: float, repeats: Floats | None
) -> tuple[list[Linear], list[str]]:
    """Give each coefficient a prior that widens as the other columns explain its own.

    Its standard error does the same. So moving the zero of a column, which mixes it with its
    interactions, changes little. Any notes on the columns come second.
    """
    whole = np.hstack([np.empty((rows.size, 0)), *(part.matrix(rows) for part in parts)])
    if repeats is not None:
        whole *= np.sqrt(repeats / repeats.mean())[:, None]
    sizes = np.sqrt(np.einsum("ij,ij->j", whole, whole) / rows.size)
    sizes[sizes == 0.0] = 1.0  # A cell of an interaction that holds no rows.
    whole /= sizes
    inflation, fixed = _inflation(whole)
    centres = np.array([centre for part in parts for centre in part.centres])
    rounding = ROUNDING * np.hypot(1.0, centres / sizes)
    notes = _lost_digits(parts, fixed | (inflation * rounding**2 > 1.0), rows)
    widths, found = WIDTH * np.sqrt(np.maximum(inflation, 1.0)) / sizes, []
    widths *= unit if any(part.is_intercept for part in parts) else np.hypot(unit, loc)
    for part in parts:
        own = widths[: len(part.columns)]
        widths = widths[len(part.columns) :]
        centre, width = (loc, 2.0 * own) if part.is_intercept else (0.0, own)
        found.append(Linear(part.variable, part, np.full(len(own), centre), width))
    return found, notes
