"""R-hat and effective draws, for what people read: the curves, the coefficients and the scalars.

z, gamma and beta are left out, since their entries change meaning from draw to draw.
"""

import numpy as np
import pandas as pd

from pymc_auxspline.components.spline import SplineTerm
from pymc_auxspline.numerics import convergence as measures
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.precision import TINY
from pymc_auxspline.results.loading import Result
from pymc_auxspline.traces.draws import Draws, draws_of
from pymc_auxspline.traces.term import KnotTrace, Trace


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


def _checked_curve(result: Result, term: SplineTerm) -> Floats:
    return term.checked(result.view(term))[term.name]


def model_convergence(result: Result) -> pd.DataFrame:
    """Return R-hat and effective draws for each row of `effects`. A term has its worst point's."""
    found = dict[str, Floats]()
    for component in result.components:
        found |= component.checked(result.view(component))
    return _table(result.posterior, found | result.numbers)


def trade_off(result: Result, name: str) -> tuple[str, float] | None:
    """Return what moves most closely with a curve where that mixes worst, and their correlation."""
    posterior = result.posterior
    rivals = {key: _checked_curve(result, one) for key, one in result.splines.items()}
    rivals |= {key: posterior.variable(key) for key in result.other_variables}
    curve = rivals.pop(name).reshape(len(posterior), -1)
    r_hats = [worst(point.reshape(*posterior.shape, 1))[0] for point in curve.T]
    point = curve[:, np.argmax(r_hats)] - curve[:, np.argmax(r_hats)].mean()
    best = {}
    for key, draws in rivals.items():
        centred = draws.reshape(len(point), -1) - draws.reshape(len(point), -1).mean(axis=0)
        lengths = np.linalg.norm(centred, axis=0) * np.linalg.norm(point)
        best[key] = float(max(point @ centred / (lengths + TINY), key=abs, default=0.0))
    return max(best.items(), key=lambda pair: abs(pair[1]), default=None)


def count_convergence(trace: KnotTrace) -> pd.DataFrame:
    """Return R-hat and effective draws for the count of knots."""
    return _table(trace, {"n_knots": trace.count.astype(float)})


def curve_convergence(result: Result, term: SplineTerm) -> pd.DataFrame:
    """Return the same for one curve, such as a surface's spline, as `model_convergence` would."""
    return _table(result.posterior, {term.name: _checked_curve(result, term)})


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
