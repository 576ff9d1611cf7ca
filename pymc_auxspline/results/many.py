"""One table for all the series of `fit_many`, with each one's convergence."""

import warnings
from collections.abc import Callable, Hashable

import pandas as pd

from pymc_auxspline.results.diagnostics import model_convergence
from pymc_auxspline.results.loading import Result
from pymc_auxspline.results.problems import MOST_NAMED, unconverged
from pymc_auxspline.traces.many import Fits


def table_of_all(fits: Fits, describe: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
    """Stack each series' table. Warn of those that have no rows, if their chains are in doubt."""
    if not fits:
        raise ValueError("fit_many fitted no series. See the result's `errors`.")
    tables, unseen = list[pd.DataFrame](), list[Hashable]()
    for name in fits:
        with fits._opened(name) as idata:
            result = Result(idata)
            table, convergence = describe(result), model_convergence(result)
        converged = unconverged(convergence, result.posterior.shape[0]).empty
        worst = {"r_hat": convergence["r_hat"].max(), "ess": convergence["ess"].min()}
        names = pd.Index([name] * len(table), dtype=object, name="series", tupleize_cols=False)
        table = table.assign(**worst, converged=converged)
        tables.append(table.set_axis(pd.MultiIndex.from_arrays([names, table.index])))
        if table.empty and not converged:
            unseen.append(name)
    if unseen:
        warnings.warn(
            f"{len(unseen)} series have no row, but their chains have not converged, so they may "
            f"still have changed: {unseen[:MOST_NAMED]}. Run longer, with more `draws`.",
            UserWarning,
            stacklevel=3,
        )
    return pd.concat([table for table in tables if len(table)] or tables[:1])
