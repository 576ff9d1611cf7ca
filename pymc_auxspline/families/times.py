"""What the families of times to an event share."""

from collections.abc import Sequence

import numpy as np

from pymc_auxspline.data import inputs
from pymc_auxspline.data.response import Response
from pymc_auxspline.families.base import Family, Known
from pymc_auxspline.numerics.jit import Floats, Numbers


class Times(Family):
    """Positive times, with a formula for their logs."""

    is_a_time = True

    def check(self, response: Response) -> None:
        """Refuse a time that is not positive."""
        remedy = (
            "Give times above zero. If 0 means within the first unit of time, write half a unit."
        )
        inputs.refuse_rows(response.y <= 0, "The time y is not positive", remedy)

    def level(self, response: Response) -> Numbers:
        """Return the mean of the logs."""
        return float(np.average(np.log(response.y), weights=response.repeats))

    def given(self, y: Floats, known: Known) -> Sequence[Numbers]:
        """Return the log of y."""
        return [np.log(y)]
