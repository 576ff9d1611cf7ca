"""Convergence diagnostics, and the warnings that follow from them.

R-hat and the effective draws are computed for the curve and the count of knots, whose meanings do
not change from draw to draw.
"""

import numpy as np
import pandas as pd

from pymc_auxspline.compat import Inference
from pymc_auxspline.data import limits
from pymc_auxspline.families import FAMILIES
from pymc_auxspline.numerics import convergence as measures
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.results.checks import noise_warnings
from pymc_auxspline.results.fitted import read_fit
from pymc_auxspline.traces.draws import draws_of
from pymc_auxspline.traces.shared import SharedTrace, read_shared
from pymc_auxspline.traces.surface import SurfaceTrace
from pymc_auxspline.traces.term import KnotTrace, Posterior, Trace, surface_names, term_names

# The scalars that tables show, by the names that the families have for their later parameters.
NUISANCE = tuple(
    dict.fromkeys(one.name for family in FAMILIES.values() for one in family.parameters[1:])
)
# Points of each curve at which a whole fit is checked. `summary` looks at more of its own term's.
CHECKED_POINTS = 25
# The usual bound of 1.01 is for one quantity, and this is the worst of many points.
R_HAT_LIMIT = 1.02
# With fewer effective draws than this in a chain, R-hat itself is unreliable.
LEAST_ESS_PER_CHAIN = 50
# A run with fewer draws than this is taken for a trial, and gets no warning about convergence.
FEWEST_DRAWS = 100
# The problems of this many series of a frame are given in full.
MOST_SERIES = 5
# Each of several curves is checked at this many points at least.
FEWEST_POINTS = 8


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


def convergence(trace: Trace, points: int, others: tuple[str, ...] = ()) -> pd.DataFrame:
    """Return R-hat and effective draws for the curve at its worst point, the count, and others.

    z, gamma and beta are left out. Their entries change meaning from draw to draw.
    """
    curve = trace.common(trace.sites(max(points // len(trace.loc), min(points, FEWEST_POINTS))))
    draws = {"curve": curve, "n_knots": trace.count.astype(float)}
    draws.update({name: trace.variable(name) for name in others if name in trace.posterior})
    rows = {name: worst(values.reshape(*trace.shape, -1)) for name, values in draws.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess"])


def surface_convergence(trace: SurfaceTrace) -> pd.DataFrame:
    """Return R-hat and effective draws for a surface at its worst point, and for its count."""
    draws = {
        "surface": trace.at(trace.some_rows(CHECKED_POINTS)),
        "n_knots": trace.count.astype(float),
    }
    rows = {name: worst(values.reshape(*trace.shape, -1)) for name, values in draws.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess"])


def _unconverged(trace: KnotTrace | SurfaceTrace, table: pd.DataFrame) -> list[str]:
    found, (chains, draws) = [], trace.shape
    highest = table["r_hat"].fillna(1.0).idxmax()
    thinnest = table["ess"].fillna(np.inf).idxmin()
    if draws >= FEWEST_DRAWS and table["r_hat"][highest] > R_HAT_LIMIT:
        found.append(
            f"The chains disagree about {trace.name!r}: R-hat is {table['r_hat'][highest]:.3f} for "
            f"{highest}. Run longer, with more `tune` and `draws`, and compare the chains' curves."
        )
    elif draws >= FEWEST_DRAWS and table["ess"][thinnest] < LEAST_ESS_PER_CHAIN * chains:
        found.append(
            f"{trace.name!r} has only {table['ess'][thinnest]:.0f} effective draws for "
            f"{thinnest}. Ask for more `draws`."
        )
    return found


def _problems_of_several(shared: SharedTrace) -> list[str]:
    """Return the problems of the first few series that have any, and those of the count."""
    each = {label: problems(shared.member(label).idata) for label in shared.labels}
    labels = [label for label, texts in each.items() if texts]
    found = [f"In the series {label!r}: {' '.join(each[label])}" for label in labels[:MOST_SERIES]]
    if len(labels) > MOST_SERIES:
        found.append(f"See `summary` with curve= for the problems of {labels[MOST_SERIES:]}.")
    return found + _count_problems(shared)


def _count_problems(shared: SharedTrace) -> list[str]:
    """Return what is wrong with the count of the changes that several series share."""
    found = _unconverged(shared, count_convergence(shared))
    share = np.mean(shared.count == shared.term.max_knots)
    if share > limits.CROWDED_SHARE and shared.term.max_knots >= limits.FEWEST_SLOTS:
        found.append(
            f"{share:.0%} of the draws have {shared.term.max_knots} changes in all, the most "
            "allowed. Raise `max_knots`, or fit series that have little in common with `fit_many`."
        )
    return found


def count_convergence(shared: SharedTrace) -> pd.DataFrame:
    """Return R-hat and effective draws for the count of shared changes."""
    row = worst(shared.count.astype(float).reshape(*shared.shape, 1))
    return pd.DataFrame([row], ["n_knots"], ["r_hat", "ess"])


def problems(idata: Inference, tables: dict[str, pd.DataFrame] | None = None) -> list[str]:
    """Return what is wrong with a fit, in words, with the remedies.

    It looks at every term, or at those whose `convergence` is given. Noise that the model lacks
    fills a curve with knots, so advice about a default limit waits until the noise is right.
    """
    if tables is None and (shared := read_shared(idata)) is not None and shared.has_records:
        return _problems_of_several(shared)
    fitted = read_fit(idata)
    found = list[str]()
    crowded = list[str]()
    noise, posterior = (
        (noise_warnings(fitted), fitted.posterior) if fitted else ([], Posterior(idata))
    )
    for i, name in enumerate(tables or term_names(idata)):
        trace = posterior.term(name)
        table = tables[name] if tables else convergence(trace, CHECKED_POINTS, NUISANCE * (i == 0))
        found += _unconverged(trace, table)
        share = float(np.mean(trace.count == trace.term.max_knots))
        if not noise or trace.term.max_knots < limits.FEWEST_SLOTS:
            crowded += filter(None, [limits.crowding_advice(name, share, trace.term)])
    for name in () if tables else surface_names(idata):
        surface = SurfaceTrace(posterior, name)
        found += _unconverged(surface, surface_convergence(surface))
        most = surface.knots.shape[1]
        if (share := np.mean(surface.count == most)) > limits.CROWDED_SHARE:
            crowded.append(
                f"{share:.0%} of the draws of {name!r} have {most} knots, the most allowed, so the "
                "surface may be too stiff. Raise `max_knots`, unless that limit is meant."
            )
    stats = draws_of(idata, "sample_stats")
    if "diverging" in stats and stats["diverging"].any():
        found.append(
            f"NUTS had {int(stats['diverging'].sum())} divergences. Raise `target_accept`."
        )
    return [*noise, *crowded, *found]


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
