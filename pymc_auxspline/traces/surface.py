"""Reading one surface out of inference data."""

import json

import numpy as np
from numpy.typing import ArrayLike

from pymc_auxspline.data import inputs, pairs
from pymc_auxspline.numerics.jit import Floats, Floats2D, Ints
from pymc_auxspline.numerics.surface import KIND, Plane
from pymc_auxspline.traces.names import margin_names
from pymc_auxspline.traces.term import (
    Posterior,
    Trace,
    read_text,
    refuse_later_format,
)


class SurfaceTrace:
    """A surface's settings, and some draws."""

    def __init__(self, posterior: Posterior, name: str) -> None:
        self.posterior, self.name, constants = posterior, name, posterior.constants
        saved = json.loads(str(read_text(constants, f"{name}_surface_settings")))
        refuse_later_format(saved["format"])
        self.labels: list[str] = saved["labels"]
        self.axes = [inputs.Axis(zone) for zone in saved["zones"]]
        self.plane = Plane(np.array(constants[f"{name}_training_x"].values), not saved["margins"])
        self.shape = posterior.shape
        self.loc: float = saved["loc"]
        if f"{name}_knots" not in posterior.posterior:
            raise ValueError(
                f"The posterior has no {name + '_knots'!r}. If you pass var_names to pm.sample, "
                f"include all that start with {name + '_'!r}."
            )
        self.knots: Floats = posterior.variable(f"{name}_knots")
        self.count: Ints = np.count_nonzero(self.knots[..., KIND], axis=1)

    def thinned(self, most: int) -> "SurfaceTrace":
        """Return the same for at most this many draws."""
        return SurfaceTrace(self.posterior.thinned(most), self.name)

    @property
    def margins(self) -> list[Trace]:
        """Its curve in each x, if it has them."""
        return [] if self.plane.pure else list(map(self.posterior.term, margin_names(self.name)))

    def some_rows(self, most: int) -> Floats2D:
        """Return the x of at most this many training rows."""
        x = self.plane.x
        return x[np.linspace(0, len(x) - 1, min(most, len(x))).astype(int)]

    def points(self, x: ArrayLike | None) -> Floats2D:
        """Read the places at which to evaluate it: by default, the training x."""
        if x is None:
            return self.plane.x
        columns = pairs.two_columns(x, self.labels).values()
        read = zip(self.labels, self.axes, columns, strict=True)
        return pairs.side_by_side({name: axis.places(one, name) for name, axis, one in read})

    def at(self, x: Floats2D) -> Floats2D:
        """Return its draws at some x: (draws, points)."""
        values = self.plane.evaluate(self.knots[:, : self.count.max()], x)
        for margin, column in zip(self.margins, x.T, strict=False):
            values += margin.common(column)[:, 0]
        return values + self.loc if self.plane.pure else values
