"""The prior on which of several series take part in a change that they share.

A change is widespread or local: each series takes part with a chance of 1/2, or 1/4, and so on down
to about one series in all. That chance is drawn for each change, and at least one series has it.

No chance is above a half. A series with little to explain loses next to nothing by one more knot,
and at better odds it would be said to have changed only because the others did.

Among the levels of `by`, half of the changes are instead nearly always one level's own. Three
levels that each bend once then get just their own bends in 97% of data sets, and otherwise in 93%.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_auxspline.numerics.jit import Floats

# Such a change has about this many other levels, on average.
ALONE = 0.06


class SubsetPrior(NamedTuple):
    """The prior for a given number of series."""

    chances: Floats
    weights: Floats  # The probability of each of the chances.
    log_not_empty: Floats  # At each chance, the log probability that some series takes part.
    log_subset: Floats  # The log probability of one set of series, by its size. None counts as 0.


@functools.cache
def subset_prior(series: int, of_levels: bool = False) -> SubsetPrior:
    """Give half of the weight to the chance 1/2, and share the rest evenly."""
    smaller = max(int(np.ceil(np.log2(series))), 1)
    chances = 0.5 ** np.arange(1.0, smaller + 2.0)
    weights = np.append(0.5, np.full(smaller, 0.5 / smaller))
    if of_levels:
        chances = np.append(chances, ALONE / series)
        weights = np.append(0.5 * weights, 0.5)
    log_not_empty = np.log1p(-((1.0 - chances) ** series))
    sizes = np.arange(series + 1.0)[:, None]
    each = sizes * np.log(chances) + (series - sizes) * np.log1p(-chances) - log_not_empty
    log_subset = special.logsumexp(each + np.log(weights), axis=1)
    log_subset[0] = 0.0
    return SubsetPrior(chances, weights, log_not_empty, log_subset)
