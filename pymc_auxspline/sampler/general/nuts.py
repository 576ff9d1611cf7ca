"""The no-U-turn sampler (Hoffman and Gelman, 2014), in the coordinates of a `Geometry`.

A trajectory of leapfrog steps is doubled, forward or backward at random, until it turns back on
itself. A new half is dropped if it diverges, or if any of the halves, quarters and so on within it
turn back. So the same trajectory would have been built from any of its points, with the same
probability. Leapfrog steps keep volume, so picking a point in proportion to exp(-energy) keeps the
posterior. The pick favours the newer half, which it takes with probability min(1, new weight / old
weight). That is a Metropolis step between the halves (Betancourt, 2017).
"""

from typing import NamedTuple

import numpy as np

from pymc_auxspline.numerics.banded import index
from pymc_auxspline.numerics.jit import Floats, Floats2D, inlined, inner, kernel
from pymc_auxspline.numerics.structs import Struct
from pymc_auxspline.numerics.vectors import add_multiple, dot
from pymc_auxspline.sampler.general.coordinates import (
    Chart,
    Geometry,
    log_density_at,
    make_chart,
    settle_at,
)
from pymc_auxspline.sampler.metropolis import accept

# A rise in energy of this much is a divergence, as it is in PyMC and in Stan.
DIVERGENCE = 1000.0


class Dynamics(Struct):
    """The sampler's settings, and what its last trajectory did."""

    geometry: Geometry
    rng: np.random.Generator
    step_size: float
    most_depth: int
    memory: Floats  # Room for the places and the momenta of the longest trajectory.
    depth: int
    steps: int
    acceptance: float  # The sum, over the steps, of the probability of accepting each alone.
    diverged: bool


class Trajectory(NamedTuple):
    """The points so far. Point t is in row t modulo the rows, and the start is point 0."""

    places: Floats2D
    momenta: Floats2D
    gradients: Floats2D  # at the earliest point, and at the latest


@inlined
def _row(path: Trajectory, time: int) -> int:
    return index(time & (len(path.places) - 1))


@inner
def _turns_back(path: Trajectory, one: int, other: int) -> bool:
    """Tell whether two points would come closer if either went on, away from the other."""
    first, last = _row(path, min(one, other)), _row(path, max(one, other))
    size = path.places.shape[1]
    for end in (first, last):
        momentum = path.momenta[end]
        if dot(momentum, path.places[last], size) < dot(momentum, path.places[first], size):
            return True
    return False


@inner
def _ends_here(path: Trajectory, time: int, way: int, length: int) -> bool:
    """Test the `length` points that end at a time, and each half of them with one more point.

    Without the halves, a trajectory that has gone just once round a normal law would go on.
    """
    start, middle = time - way * (length - 1), time - way * (length // 2)
    if _turns_back(path, start, time):
        return True
    return length > 2 and (
        _turns_back(path, start, middle + way) or _turns_back(path, middle, time)
    )


@inner
def _leapfrog(dynamics: Dynamics, chart: Chart, path: Trajectory, time: int, way: int) -> float:
    """Make the point after one at an end of the trajectory. Return its energy."""
    old, new = _row(path, time), _row(path, time + way)
    place, momentum, gradient = path.places[new], path.momenta[new], path.gradients[int(way > 0)]
    step = way * dynamics.step_size
    for i in range(index(len(place))):
        momentum[i] = path.momenta[old, i] + 0.5 * step * gradient[i]
        place[i] = path.places[old, i] + step * momentum[i]
    log_density = log_density_at(dynamics.geometry, chart, place, gradient)
    add_multiple(momentum, 0.5 * step, gradient)
    energy = 0.5 * dot(momentum, momentum, len(momentum)) - log_density
    return energy if np.isfinite(energy) else np.inf


@inner
def _extend(
    dynamics: Dynamics, chart: Chart, path: Trajectory, end: int, way: int, first_energy: float
) -> tuple[int, float]:
    """Add a new half. Return a pick from it and the log of its weight, or -inf if dropped."""
    picked, total = 0, -np.inf
    for made in range(1, 2**dynamics.depth + 1):
        time = end + way * made
        log_weight = first_energy - _leapfrog(dynamics, chart, path, time - way, way)
        dynamics.steps += 1
        dynamics.acceptance += np.exp(min(log_weight, 0.0))
        if log_weight < -DIVERGENCE:
            dynamics.diverged = True
            return 0, -np.inf
        total = np.logaddexp(total, log_weight)
        if accept(dynamics.rng, log_weight - total):
            picked = time
        length = 2
        while made % length == 0:
            if _ends_here(path, time, way, length):
                return 0, -np.inf
            length *= 2
    return picked, total


@kernel
def move_together(dynamics: Dynamics) -> None:
    """Move all the coefficients that can move, and the other variables."""
    geometry, rng = dynamics.geometry, dynamics.rng
    chart = make_chart(geometry, rng)
    size, rows = len(chart.pulls) + len(chart.others), 2**dynamics.most_depth
    both = dynamics.memory[: 2 * rows * size].reshape(2, rows, size)
    path = Trajectory(both[0], both[1], np.empty((2, size)))
    for i in range(size):
        path.places[0, i], path.momenta[0, i] = 0.0, rng.standard_normal()
    energy = 0.5 * dot(path.momenta[0], path.momenta[0], size)
    energy -= log_density_at(geometry, chart, path.places[0], path.gradients[0])
    for i in range(size):
        path.gradients[1, i] = path.gradients[0, i]
    dynamics.depth, dynamics.steps, dynamics.acceptance, dynamics.diverged = 0, 0, 0.0, False
    earliest, latest, picked, total = 0, 0, 0, 0.0
    while dynamics.depth < dynamics.most_depth and size > 0 and np.isfinite(energy):
        way = 1 if rng.random() < 0.5 else -1
        new, log_weight = _extend(
            dynamics, chart, path, latest if way > 0 else earliest, way, energy
        )
        length = 2**dynamics.depth
        dynamics.depth += 1
        if log_weight == -np.inf:
            break
        if accept(rng, log_weight - total):
            picked = new
        total = np.logaddexp(total, log_weight)
        earliest, latest = earliest - length * (way < 0), latest + length * (way > 0)
        if _ends_here(path, latest, 1, 2 * length):
            break
    settle_at(geometry, chart, path.places[_row(path, picked)], picked != 0)
