"""Compiled pieces of the model's density, as the moves want them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, graph_replace

from pymc_auxspline import compat
from pymc_auxspline.moves.normal import Noise
from pymc_auxspline.moves.state import Draw
from pymc_auxspline.numerics.jit import Floats, Ints
from pymc_auxspline.numerics.term import Term, wrap
from pymc_auxspline.steps.terms import ModelTerm, PlainNormal

Point = dict[str, np.ndarray]


class PointFunction:
    """A function of some leading arguments, and of whatever else of the model it needs.

    `bind` sets the rest from a point. A function that needs nothing is run only when its data
    change, so it is interpreted instead of compiled.
    """

    def __init__(
        self, model: pm.Model, leading: list[Any], output: Any, compile_kwargs: dict[str, Any]
    ) -> None:
        above = set(ancestors([output]))
        needed = [value for value in model.value_vars if value in above and value not in leading]
        self.needs = [(value.name, value.dtype) for value in needed]
        self.shared = [value for value in above if isinstance(value, SharedVariable)]
        options = compile_kwargs if leading or needed else {"mode": compat.interpreted()}
        with model:
            self.function = compile_graph(
                [*leading, *needed], output, **{"on_unused_input": "ignore", **options}
            )
        self.forget()

    def forget(self) -> None:
        """Make the next `bind` report a change."""
        self.values: list[np.ndarray] = []
        self.fingerprint: list[bytes] | None = None
        self.data: list[Any] = [None] * len(self.shared)
        self.call = compat.quick_call(self.function)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "call": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.forget()

    def bind(self, point: Point) -> bool:
        """Take the other variables from a point, and tell whether they or the data have changed."""
        changed = self.fingerprint is None
        if self.needs or changed:
            self.values = [np.array(point[name], dtype) for name, dtype in self.needs]
            fingerprint = [value.tobytes() for value in self.values]
            changed, self.fingerprint = fingerprint != self.fingerprint, fingerprint
        for i, shared in enumerate(self.shared):
            if shared.container.storage[0] is not self.data[i]:
                changed, self.data[i] = True, shared.container.storage[0]
        return changed

    def __call__(self, *leading: Any) -> Any:
        """Evaluate the function."""
        return self.call(*leading, *self.values)


class Cached(PointFunction):
    """A function of the point alone, which is evaluated again only when that matters."""

    def __init__(self, model: pm.Model, graph: Any, compile_kwargs: dict[str, Any]) -> None:
        super().__init__(model, [], graph, compile_kwargs)
        self.value = np.empty(0)

    def update(self, point: Point) -> bool:
        """Bring `value` up to date, and tell whether it may have changed."""
        changed = self.bind(point)
        if changed:
            self.value = np.array(self())
        return changed


def site_of_row(term: Term) -> Ints:
    """Return the site of each row."""
    return np.searchsorted(term.sites, wrap(term.space, term.x))


def _other_factors(term: ModelTerm, *left_out: Any) -> list[Any]:
    """Return the log densities of all but the term's own variables, and some more."""
    model, own = term.model, [*term.free.values(), *left_out]
    factors = [factor for factor in model.basic_RVs + model.potentials if factor not in own]
    return [factor.sum() for factor in model.logp(factors, sum=False)] if factors else []


def _total(factors: list[Any]) -> Any:
    return sum(factors, pt.constant(0.0, dtype="float64"))


def _reads(graph: Any, *values: Any) -> bool:
    return not set(values).isdisjoint(ancestors([graph]))


class CurveLikelihood:
    """Every factor of the model that reads the term, with the graph cut at the curve."""

    def __init__(self, term: ModelTerm, compile_kwargs: dict[str, Any]) -> None:
        model, factors = term.model, _other_factors(term)
        own = {part: model.rvs_to_values[rv] for part, rv in term.free.items()}
        curves = term.curves_in(factors, own["beta"])
        at_rows = pt.tensor(
            "curve",
            dtype="float64",
            shape=(term.beta.type.shape[0] if term.beta.ndim == 2 else 1, None),
        )
        cut = {
            curve: pt.specify_shape(at_rows if curve.ndim == 2 else at_rows[0], curve.type.shape)
            for curve in curves
        }
        factors = graph_replace(factors, cut, strict=False) if cut else factors
        tangled = [factor for factor in factors if _reads(factor, *own.values())]
        total = _total(
            [factor for factor in factors if _reads(factor, at_rows) and factor not in tangled]
        )
        self.entangled, self.parts = (
            bool(tangled),
            [(part, value.ndim) for part, value in own.items()],
        )
        self.x = [curve.owner.inputs[0] for curve in curves]
        self._log = PointFunction(model, [at_rows], total, compile_kwargs)
        self._gradient = PointFunction(
            model, [at_rows], self._slope(total, at_rows), compile_kwargs
        )
        self.functions = [self._log, self._gradient]
        if tangled:
            self._tangled = PointFunction(
                model, [at_rows, *own.values()], _total(tangled), compile_kwargs
            )
            self.functions.append(self._tangled)
        self.rows: Ints | None = None

    def _slope(self, total: Any, curve: Any) -> Any:
        try:
            slope = pytensor.grad(total, curve, disconnected_inputs="ignore")
        except (NotImplementedError, pytensor.gradient.NullTypeGradError):
            slope = pt.zeros_like(curve)  # The stand-in is then the prior: slow, but still exact.
        return pt.switch(pt.isinf(total) | pt.isnan(total), np.nan, slope)

    def start(self, term: Term) -> None:
        """Get ready for a new chain."""
        rows = site_of_row(term)
        self.rows = None if np.array_equal(rows, np.arange(len(rows))) else rows
        for function in self.functions:
            function.forget()

    def compile(self, point: Point, term: Term) -> None:
        """Call the functions once, so that Numba does not compile them again in every chain."""
        self.bind(point)
        flat = np.zeros((term.curves, len(term.x)))
        self._log(flat)
        self._gradient(flat)

    def bind(self, point: Point) -> bool:
        """Take the other variables from a point, and tell whether the stand-in is out of date."""
        for function in self.functions[1:]:
            function.bind(point)
        return self._log.bind(point)

    def _at_rows(self, curve: Floats) -> Floats:
        return curve if self.rows is None else curve.take(self.rows, axis=1)

    def log(self, curve: Floats, draw: Draw | None) -> float:
        """Return the log-likelihood. Without a draw, leave out the factors that need one."""
        at_rows = self._at_rows(curve)
        total = float(self._log(at_rows))
        if draw is not None:
            total += float(self._tangled(at_rows, *(as_value(draw, *part) for part in self.parts)))
        return total

    def gradient(self, curve: Floats) -> Floats:
        """Return the gradient at the sites."""
        slope = self._gradient(self._at_rows(curve))
        if self.rows is None:
            return np.array(slope)
        return np.array([np.bincount(self.rows, row) for row in slope])


def as_value(draw: Draw, part: str, ndim: int) -> np.ndarray:
    """Return one part of a draw as the model's value variable holds it."""
    if part == "c":
        return np.log(draw.c) if ndim else np.array(np.log(draw.c[0]))
    value: np.ndarray = getattr(draw, part)
    return value if value.ndim == ndim else value[0]


class NormalLikelihood:
    """What the curve must explain, and the noise, when the likelihood is a `PlainNormal`."""

    def __init__(
        self, term: ModelTerm, normal: PlainNormal, own_noise: bool, compile_kwargs: dict[str, Any]
    ) -> None:
        model = term.model
        mu, sigma, scale = model.replace_rvs_by_values(
            [normal.mu, normal.sigma.reshape(()), term.scale]
        )
        curves = term.curves_in([mu], model.rvs_to_values[term.beta])
        self.x = [curve.owner.inputs[0] for curve in curves]
        offset = graph_replace(
            mu, {curve: pt.zeros_like(curve.owner.inputs[0], dtype="float64") for curve in curves}
        )
        response = model.rvs_to_values[normal.observed] - offset
        self.response = Cached(model, response.astype("float64"), compile_kwargs)
        self.value = model.rvs_to_values[normal.noise] if own_noise else None
        if self.value is None:
            self.levels: PointFunction = Cached(
                model, pt.stack([sigma, scale]).astype("float64"), compile_kwargs
            )
        else:
            factors = [
                factor
                for factor in _other_factors(term, normal.observed)
                if _reads(factor, self.value)
            ]
            slope = pytensor.grad(pt.log(sigma), self.value)
            levels = pt.stack([sigma, scale, _total(factors), slope]).astype("float64")
            self.levels = PointFunction(model, [self.value], levels, compile_kwargs)

    def start(self, term: Term) -> None:
        """Get ready for a new chain."""
        self.response.forget()
        self.levels.forget()

    def compile(self, point: Point, term: Term) -> None:
        """Call the functions once, as for `CurveLikelihood`."""
        self.response.update(point)
        self.noise(point, Noise(np.nan, 1.0, 1.0))

    def noise_at(self, value: float) -> Noise:
        """Return the noise for one value of its variable."""
        return Noise(value, *self.levels(np.array(value)).tolist())

    def noise(self, point: Point, last: Noise) -> Noise:
        """Return the noise at a point."""
        if isinstance(self.levels, Cached):
            self.levels.update(point)
            return Noise(0.0, *self.levels.value.tolist())
        value = float(point[self.value.name])  # type: ignore[union-attr]
        return self.noise_at(value) if self.levels.bind(point) or value != last.value else last
