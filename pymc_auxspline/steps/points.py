"""A term's variables in PyMC's point, and what has changed since a sampler last saw it."""

import numpy as np

from pymc_auxspline.model.graphs import evaluate_all
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.numerics.term import SAVED, Term
from pymc_auxspline.sampler.knots.state import Draw
from pymc_auxspline.sampler.shared.changes import Changes
from pymc_auxspline.sampler.term.spline import SplineState
from pymc_auxspline.steps.functions import Cached, Codec, CompileOptions, Point
from pymc_auxspline.steps.terms import ModelTerm


class Seen(dict[str, np.ndarray]):
    """A sampler's point, in arrays that nothing else changes."""

    def changes(self, point: Point) -> set[str]:
        """Name the variables that differ from what was last loaded or stored, and note them.

        A chain in another process gets copies of what it wrote. Loading those again would round
        its state, and its draws would differ from those on one core.
        """
        changed = set()
        for name, value in point.items():
            seen = self.get(name)
            if seen is not value and (
                seen is None or seen.tobytes() != np.asarray(value).tobytes()
            ):
                changed.add(name)
                self[name] = np.array(value)
        return changed


class TermBinding:
    """One term's variables in a point. Those that are not free come from their graphs."""

    def __init__(self, term: ModelTerm, owned: set[str], options: CompileOptions) -> None:
        model = term.model
        self.codecs = {part: Codec(model, rv) for part, rv in term.free.items()}
        self.row = None if term.shared is None else term.shared.row
        if term.shared is not None:
            self.codecs |= {
                "z": Codec(model, term.shared.z),
                "gamma": Codec(model, term.parts["gamma"]),
            }
            self.knots = Term.load(*evaluate_all(term.shared.z.owner.inputs[-len(SAVED) :]))
            self.of_levels: bool = term.shared.z.owner.op.of_levels
        self.fixed = {
            part: Cached(model, model.replace_rvs_by_values([value])[0], options)
            for part, value in term.parts.items()
            if part not in self.codecs
        }
        self.written = {
            f"{part}_draws": codec
            for part, codec in self.codecs.items()
            if part in owned | {"beta"}
        }

    def forget(self) -> None:
        """Forget the last chain."""
        for function in self.fixed.values():
            function.forget()

    def is_new(self, point: Point, changed: set[str]) -> bool:
        """Tell whether a point, in which some variables have changed, holds another draw."""
        moved = [function.update(point) for function in self.fixed.values()]
        return any(moved) or any(codec.name in changed for codec in self.codecs.values())

    def read(self, point: Point) -> Draw:
        """Return the draw at a point, after `is_new`."""
        parts = {part: function.value for part, function in self.fixed.items()}
        parts |= {part: codec.read(point) for part, codec in self.codecs.items()}
        c = np.array(parts["c"], float).reshape(-1)
        beta = np.array(parts["beta"], float)
        z = np.array(parts["z"], np.int64)
        gamma = np.array(parts["gamma"], float)
        return Draw(z if self.row is None else z[self.row], gamma, beta.reshape(len(c), -1), c)

    def condition(self, term: SplineState, point: Point) -> None:
        """If the knots are shared, give a term the prior that the other series leave for it."""
        if self.row is not None:
            z = point[self.codecs["z"].name]
            changes = Changes(self.knots, len(z), self.of_levels)
            changes.members[:] = z.sum(axis=0) - z[self.row]
            changes.gamma[:] = point[self.codecs["gamma"].name]
            changes.admit(term.chain)

    def write(self, outputs: dict[str, Array], point: Point) -> Point:
        """Return the values of the parts that it moves, from the draw that was recorded last."""
        found = {}
        for field, codec in self.written.items():
            part = outputs[field][0]
            if field == "z_draws" and self.row is not None:
                part, row = point[codec.name].copy(), part
                part[self.row] = row
            found[codec.name] = codec.write(part)
        return found
