"""What a component is given to describe itself, and the panels that it may ask to have drawn."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_auxspline.data.design import Rows, Variable
from pymc_auxspline.data.inputs import Axis
from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.links import IDENTITY, Link
from pymc_auxspline.traces.surface import SurfaceTrace
from pymc_auxspline.traces.term import Posterior, Trace

# The band of a line is drawn through this many points.
LINE_POINTS = 50
# Beyond this many coefficients in one panel, their names would cover one another.
MOST_NAMES = 20
# One row of `effects`, by its columns.
Effect: TypeAlias = dict[str, float]


class View(NamedTuple):
    """Some draws, with as much as is known of the rows that were fitted."""

    posterior: Posterior
    rows: Rows = Rows(0, {})
    variables: Mapping[str, Variable] = {}
    transform: Link = IDENTITY  # What was done to y, if the component is part of its mean.
    y: Floats | None = None  # In the caller's units.
    link: Link = IDENTITY  # of the parameter that the component is added to


class CurvePanel(NamedTuple):
    """The curves of a spline."""

    label: str
    trace: Trace


class MapPanel(NamedTuple):
    """A surface, which takes two axes."""

    label: str
    trace: SurfaceTrace


class LinePanel(NamedTuple):
    """Any other function of one column."""

    label: str
    x_label: str
    axis: Axis
    grid: Floats
    draws: Floats  # (draws, grid)
    x: Floats  # of each row
    mean: Floats  # in each row


class IntervalsPanel(NamedTuple):
    """Some coefficients side by side: in the order of their names, or of their sizes."""

    label: str
    draws: Floats
    names: list[str]
    by_size: bool
    reference: str | None = None  # The level with which they are all contrasts.


Panel: TypeAlias = CurvePanel | MapPanel | LinePanel | IntervalsPanel


def slope_panel(
    label: str, x_label: str, slope: Floats, centred: Floats, centre: float, axis: Axis
) -> LinePanel:
    """Return the panel of some draws of a slope, which multiplies a column less its centre."""
    grid = np.linspace(centred.min(), centred.max(), LINE_POINTS)
    draws, mean = slope.reshape(-1, 1) * grid, slope.mean() * centred
    return LinePanel(label, x_label, axis, grid + centre, draws, centred + centre, mean)
