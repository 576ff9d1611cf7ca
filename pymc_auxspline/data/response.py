"""y, with the columns and the numbers that a family takes besides."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_auxspline.numerics.jit import Array, Floats
from pymc_auxspline.numerics.links import Link

# The arguments that have a number for each row.
COLUMNS = ("trials", "errors", "weights", "exposure", "censored")
# The columns that a record may hold for its family.
_HELD = (*COLUMNS, "repeats", "scales")


@dataclass(frozen=True, eq=False)
class Response:
    """What a family's default priors are made from."""

    y: Array
    link: Link  # of the first parameter
    trials: Array | None = None
    errors: Floats | None = None
    weights: Floats | None = None  # of the precision
    repeats: Floats | None = None  # The weights of the rows' log-likelihoods.
    exposure: Floats | None = None
    censored: Floats | None = None  # 1 if the true value is at least y, and -1 if it is at most y.
    scales: Floats | None = None  # of the loss of a quantile
    q: float | None = None
    baseline: object = None  # The arguments of a hazard's spline, which have not been checked.
    threshold: float = 0.0
    rate: float | None = None  # The share of all the observations that exceed the threshold.
    floor: float | None = None  # The least sd of the noise, if the model has one.

    @property
    def columns(self) -> dict[str, Array]:
        """Those of the columns that it has."""
        return {key: one for key in _HELD if (one := getattr(self, key)) is not None}

    @property
    def units(self) -> Array:
        """What y is a multiple of in each row: the trials, the exposure, or else one."""
        given = self.exposure if self.trials is None else self.trials
        return np.ones(len(self.y)) if given is None else given

    @property
    def usual_weight(self) -> float:
        """The sd at a weight of one, over that of a row with the mean weight."""
        return 1.0 if self.weights is None else float(np.sqrt(self.weights.mean()))

    def at(self, rows: Array) -> Self:
        """Return some of the rows."""
        columns = {key: one[rows] for key, one in self.columns.items()}
        return replace(self, y=self.y[rows], **columns)  # type: ignore[arg-type]
