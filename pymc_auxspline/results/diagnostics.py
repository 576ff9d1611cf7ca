"""What a person wants to know first, and whether to believe it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_auxspline import limits
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.results.changes import change_table
from pymc_auxspline.results.knots import count_table
from pymc_auxspline.results.response import STEP_LABELS
from pymc_auxspline.results.trace import SAMPLE, Trace, group

# The usual bound of 1.01 is for one quantity, and this is the worst of many points.
R_HAT_LIMIT = 1.02
LEAST_ESS_PER_CHAIN = 50
FEWEST_DRAWS = 100


def _worst(draws: Floats) -> tuple[float, float]:
    """Return the largest R-hat and the least bulk ESS of draws shaped (chains, draws, points).

    A quantity that never changes has converged, and chains that each sit on another value have not.
    """
    import arviz as az

    if draws.shape[1] < 4:
        return np.nan, np.nan
    moving = np.ptp(draws, axis=(0, 1)) > 0
    if not moving.any():
        return 1.0, float(draws[..., 0].size)
    if (np.ptp(draws[..., moving], axis=1) == 0).all(axis=0).any():
        return np.inf, float(len(draws))
    data = xr.Dataset({"value": ((*SAMPLE, "point"), draws[..., moving])})
    with np.errstate(all="ignore"):
        r_hat = float(az.rhat(data)["value"].max()) if len(draws) > 1 else np.nan
        return r_hat, float(az.ess(data)["value"].min())


def convergence(trace: Trace, points: int, others: tuple[str, ...] = ()) -> pd.DataFrame:
    """Return R-hat and effective draws for the curve at its worst point, the count, and others.

    z, gamma and beta are left out. Their entries change meaning from draw to draw.
    """
    draws = {"curve": trace.curves(trace.sites(points)), "n_knots": trace.count.astype(float)}
    draws.update({name: trace.posterior[name].values for name in others if name in trace.posterior})
    rows = {name: _worst(values.reshape(*trace.shape, -1)) for name, values in draws.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess"])


def problems(trace: Trace, table: pd.DataFrame) -> list[str]:
    """Return what is wrong with a fit, in words, with the remedies."""
    found, (chains, draws) = [], trace.shape
    worst, thinnest = table["r_hat"].fillna(1.0).idxmax(), table["ess"].fillna(np.inf).idxmin()
    if draws >= FEWEST_DRAWS and table["r_hat"][worst] > R_HAT_LIMIT:
        found.append(
            f"The chains disagree about {trace.name!r}: R-hat is {table['r_hat'][worst]:.3f} for "
            f"{worst}. Run longer, with more `tune` and `draws`, and compare the chains' curves."
        )
    elif draws >= FEWEST_DRAWS and table["ess"][thinnest] < LEAST_ESS_PER_CHAIN * chains:
        found.append(
            f"{trace.name!r} has only {table['ess'][thinnest]:.0f} effective draws for "
            f"{thinnest}. Ask for more `draws`."
        )
    stats = group(trace.idata, "sample_stats")
    if "diverging" in stats and stats["diverging"].any():
        found.append(
            f"NUTS had {int(stats['diverging'].sum())} divergences. Raise `target_accept`."
        )
    room = trace.settings.room(trace.constant("domain"), len(trace.sites(len(trace.x))))
    share = float(np.mean(trace.count == len(trace.log_prior) - 1))
    advice = limits.crowding_advice(
        trace.name, share, trace.log_prior, len(trace.intervals), room, trace.settings.own_intervals
    )
    return [*found, advice] if advice else found


def _acceptance(trace: Trace) -> pd.Series:
    """Return the acceptance rates, which the steps report as running means since tuning."""
    stats, prefix = group(trace.idata, "sample_stats"), f"{trace.name}_"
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


@dataclass(frozen=True, repr=False)
class Summary:
    """The summary of one term. Print it, or read its tables."""

    name: str
    n_knots: pd.Series
    changes: pd.DataFrame | None  # None for a smooth curve, whose knots are not events.
    diagnostics: pd.DataFrame
    acceptance: pd.Series
    singular: int
    warnings: list[str]

    def __repr__(self) -> str:
        running, mode = self.n_knots.cumsum(), self.n_knots.idxmax()
        low, high = running.searchsorted([0.025, 0.975])
        lines = [
            f"Spline {self.name!r}",
            f"Number of knots: most probably {mode} (probability {self.n_knots[mode]:.2f}), 95% "
            f"within {low} to {high}",
        ]
        if self.changes is not None:
            table = self.changes.to_string(index=False, float_format="{:.6g}".format)
            lines += (
                ["Changes:", table]
                if len(self.changes)
                else ["Changes: none is more probable than not"]
            )
        for name, row in self.diagnostics.iterrows():
            lines.append(
                f"{name:>8}: R-hat {row['r_hat']:.3f}, effective draws (ESS) {row['ess']:.0f}"
            )
        if len(self.acceptance):
            lines.append(
                "Acceptance rates: "
                + ", ".join(f"{name} {rate:.2f}" for name, rate in self.acceptance.items())
            )
            lines.append(f"Proposals rejected as singular or not finite: {self.singular}")
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])


def summary(idata: Any, name: str) -> Summary:
    """Summarise a term, and warn if its chains disagree or its count presses against the limit.

    The result prints as a few lines. Its attributes are `n_knots` (as from `knot_count`),
    `changes` (for degrees 0 and 1, and with `jumps`), `diagnostics` (R-hat and effective draws of
    the count, and of the curve at the worst of up to 200 points), `acceptance`, `singular` (the
    proposals that were rejected as singular or not finite) and `warnings`.
    """
    trace = Trace(idata, name)
    table = convergence(trace, 200)
    found = problems(trace, table)
    for text in found:
        warnings.warn(text, UserWarning, stacklevel=2)
    singular = (trace.stat(f"{label}singular") for label in STEP_LABELS)
    return Summary(
        name=name,
        n_knots=count_table(trace),
        changes=change_table(trace) if trace.space.degree < 2 or trace.settings.jumps else None,
        diagnostics=table,
        acceptance=_acceptance(trace),
        singular=int(sum(counts.sum() for counts in singular if counts is not None)),
        warnings=found,
    )
