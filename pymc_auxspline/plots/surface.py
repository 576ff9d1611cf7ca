"""A surface as two maps: its mean, and its sd."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import spatial

from pymc_auxspline.numerics.jit import Array, Floats2D
from pymc_auxspline.plots import canvas
from pymc_auxspline.traces.surface import SurfaceTrace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points along each side of a map, and the draws that it is made from.
GRID, DRAWS = 80, 400
# A map is blank beyond this distance from every row, as a share of the range of each x. With few
# rows it grows with their spacing, up to twice as far.
TOO_FAR = 0.1


def _near_data(trace: SurfaceTrace, x: Floats2D) -> Array:
    """Tell which of some places are near a training row."""
    rows = np.unique(trace.plane.points.T, axis=0)
    reach = np.clip(1.5 * len(rows) ** -0.5, TOO_FAR, 2.0 * TOO_FAR)
    return np.asarray(spatial.KDTree(rows).query(trace.plane.scaled(x).T)[0] <= reach)


def draw_maps(of_mean: "Axes", of_sd: "Axes", trace: SurfaceTrace, prob: float) -> None:
    """Draw the mean with the rows, and the sd with a line around where the band leaves zero."""
    u, v = (np.linspace(column.min(), column.max(), GRID) for column in trace.plane.x.T)
    x = np.column_stack([one.ravel() for one in np.meshgrid(u, v)])
    near = _near_data(trace, x)
    maps = np.full((3, len(x)), np.nan)
    draws = trace.thinned(DRAWS).at(x[near])
    sure = np.maximum((draws > 0.0).mean(axis=0), (draws < 0.0).mean(axis=0))
    maps[:, near] = draws.mean(axis=0), draws.std(axis=0), sure
    mean, sd, sure = np.ma.masked_invalid(maps.reshape(3, GRID, GRID))

    places = [axis.label(one) for axis, one in zip(trace.axes, (u, v), strict=True)]
    rows = [axis.label(one) for axis, one in zip(trace.axes, trace.some_rows(2000).T, strict=True)]
    centred = not any(one.settings.intercept for one in trace.margins)
    reach = abs(mean).max()
    colours = dict(cmap="RdBu_r", vmin=-reach, vmax=reach) if centred and not trace.loc else {}
    for ax, values, title, style in (
        (of_mean, mean, trace.name, colours),
        (of_sd, sd, "its sd", dict(cmap="Purples", vmin=0.0)),
    ):
        mesh = ax.pcolormesh(*places, values, shading="nearest", rasterized=True, **style)
        ax.figure.colorbar(mesh, ax=ax)
        ax.scatter(
            rows[0], rows[1], s=max(6.0 - len(rows[0]) / 200, 1.0), color="0.2", alpha=0.5, lw=0
        )
        if trace.axes[0].zone is None:
            ax.locator_params(axis="x", nbins=4)
        else:
            ax.tick_params(axis="x", labelrotation=30)
        ax.set_title(canvas.as_text(title), loc="left", fontsize="medium")
        ax.set(xlabel=canvas.as_text(trace.labels[0]), ylabel=canvas.as_text(trace.labels[1]))
    if np.ptp(mean.compressed()) > 0.0:
        of_mean.contour(*places, mean, levels=8, colors="k", linewidths=0.4, alpha=0.5)
    if colours and sure.min() < 0.5 + prob / 2 < sure.max():
        of_sd.contour(*places, sure, [0.5 + prob / 2], colors="C1", linewidths=0.9)
        of_sd.set_title(
            f"\N{EM DASH} {prob:.0%} band meets 0", loc="right", size="x-small", color="C1"
        )
