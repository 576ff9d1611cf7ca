"""R-hat and effective draws, for what people read: the curves, the coefficients and the scalars.

z, gamma and beta are left out, since their entries change meaning from draw to draw.
"""

import numpy as np
import pandas as pd

from pymc_auxspline.families import FAMILIES
from pymc_auxspline.numerics import convergence as measures
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results.fitted import Fitted
from pymc_auxspline.traces.draws import Draws, draws_of
from pymc_auxspline.traces.notes import read_notes
from pymc_auxspline.traces.surface import SurfaceTrace
from pymc_auxspline.traces.term import (
    KnotTrace,
    Posterior,
    Trace,
    spline_names,
    surface_names,
    term_names,
)

# The scalars that tables show, by the names that the families have for their later parameters.
NUISANCE = tuple(
    dict.fromkeys(one.name for family in FAMILIES.values() for one in family.parameters[1:])
)
# Points of each curve at which it is checked, and the fewest for each of several curves.
CHECKED_POINTS, FEWEST_POINTS = 32, 8


def worst(draws: Floats) -> tuple[float, float]:
    """Return the largest R-hat and the least bulk ESS of draws shaped (chains, draws, points).

    A quantity that never changes has converged, and chains that each sit on another value have not.
    """
    if draws.shape[1] < 4:
        return np.nan, np.nan
    moving = np.ptp(draws, axis=(0, 1)) > 0
    if not moving.any():
        return 1.0, float(draws[..., 0].size)
    if (np.ptp(draws[..., moving], axis=1) == 0).all(axis=0).any():
        return np.inf, float(len(draws))
    r_hat, ess = measures.r_hat_and_ess(draws[..., moving])
    return float(r_hat.max()) if len(draws) > 1 else np.nan, float(ess.min())


def _table(draws: Draws, quantities: dict[str, Floats]) -> pd.DataFrame:
    rows = {name: worst(one.reshape(*draws.shape, -1)) for name, one in quantities.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess"], dtype=float)


def _checked_curve(trace: Trace) -> Floats:
    return trace.common(trace.sites(max(CHECKED_POINTS // len(trace.loc), FEWEST_POINTS)))


def scalar_names(posterior: Posterior, fitted: Fitted | None) -> list[str]:
    """Return the scalars that tables show. A column that is named like one of them is none."""
    columns = {one.name for one in fitted.spec.components} if fitted else set()
    found = (name for name in NUISANCE if name in posterior.posterior and name not in columns)
    return [name for name in found if posterior.posterior[name].ndim == 2]


def model_convergence(posterior: Posterior, fitted: Fitted | None) -> pd.DataFrame:
    """Return R-hat and effective draws for each row of `effects`. A term has its worst point's."""
    found = {name: _checked_curve(posterior.term(name)) for name in term_names(posterior.idata)}
    for name in surface_names(posterior.idata):
        surface = SurfaceTrace(posterior, name)
        found[name] = surface.at(surface.some_rows(CHECKED_POINTS))
    for component in fitted.spec.components if fitted else ():
        for key, labels in component.reported().items():
            found |= zip(labels, posterior.variable(key).reshape(len(posterior), -1).T, strict=True)
    found |= {name: posterior.variable(name) for name in scalar_names(posterior, fitted)}
    return _table(posterior, found)


def _rivals(posterior: Posterior, fitted: Fitted | None, name: str) -> dict[str, Floats]:
    """Return the draws of the model's other terms and free variables, as far as those are known."""
    terms = term_names(posterior.idata)
    found = {one: _checked_curve(posterior.term(one)) for one in terms if one != name}
    names = scalar_names(posterior, fitted)
    if (notes := read_notes(posterior.idata)) is not None:
        names = notes.variables
    elif fitted is not None:
        names += [one.name for one in fitted.spec.components]
        names += [one.name for one in fitted.spec.all_scalars]
    own = {
        f"{one}{part}"
        for one in spline_names(posterior.idata)
        for part in ("", "_z", "_gamma", "_beta", "_c")
    }
    own |= {f"{one}{part}" for one in surface_names(posterior.idata) for part in ("", "_knots")}
    return found | {
        one: posterior.variable(one)
        for one in names
        if one in posterior.posterior and one not in own
    }


def trade_off(posterior: Posterior, fitted: Fitted | None, name: str) -> tuple[str, float] | None:
    """Return what moves most closely with a curve where that mixes worst, and their correlation."""
    curve = _checked_curve(posterior.term(name)).reshape(len(posterior), -1)
    r_hats = [worst(point.reshape(*posterior.shape, 1))[0] for point in curve.T]
    point = curve[:, np.argmax(r_hats)] - curve[:, np.argmax(r_hats)].mean()
    best = {}
    for key, draws in _rivals(posterior, fitted, name).items():
        centred = draws.reshape(len(point), -1) - draws.reshape(len(point), -1).mean(axis=0)
        lengths = np.linalg.norm(centred, axis=0) * np.linalg.norm(point)
        best[key] = float(max(point @ centred / (lengths + TINY), key=abs, default=0.0))
    return max(best.items(), key=lambda pair: abs(pair[1]), default=None)


def count_convergence(trace: KnotTrace) -> pd.DataFrame:
    """Return R-hat and effective draws for the count of knots."""
    return _table(trace, {"n_knots": trace.count.astype(float)})


def curve_convergence(trace: Trace) -> pd.DataFrame:
    """Return the same for one curve, such as a surface's spline, as `model_convergence` would."""
    return _table(trace, {trace.name: _checked_curve(trace)})


def acceptance_rates(trace: Trace) -> pd.Series:
    """Return the acceptance rates, which the steps report as running means since tuning."""
    stats, prefix = draws_of(trace.idata, "sample_stats"), f"{trace.name}_"
    longer = tuple(  # Another term's name may start with this one's.
        str(key).removesuffix("format_version")
        for key in trace.constants
        if str(key).endswith("_format_version") and len(str(key)) > len(f"{prefix}format_version")
    )
    rates = {
        str(key).removeprefix(prefix).removesuffix("_accept"): float(values.isel(draw=-1).mean())
        for key, values in stats.items()
        if str(key).startswith(prefix)
        and str(key).endswith("_accept")
        and not str(key).startswith(longer)
    }
    return pd.Series(rates, name="acceptance", dtype=float).sort_index()
