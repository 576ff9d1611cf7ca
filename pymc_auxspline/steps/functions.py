"""Compiling parts of a PyMC model's density into functions that the sampler can call."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, graph_replace

from pymc_auxspline import compat
from pymc_auxspline.model.graphs import Tensor, evaluate, unlabelled
from pymc_auxspline.model.variables import TermRV
from pymc_auxspline.numerics.jit import Array

Point = dict[str, np.ndarray]
# What PyTensor is to compile with. None has the graphs interpreted, which starts at once.
CompileOptions = dict[str, object] | None
# A constant with more entries than this is taken to be data, whatever its values.
MOST_LITERALS = 8


def _lift_data(graphs: list[Tensor]) -> list[Tensor]:
    """Make the constants that come from data shared, so that new data find the compiled code.

    Halves and whole numbers stay, since PyTensor's stabilising rewrites look for them.
    """
    lifted = {}
    for value in ancestors(graphs):
        if isinstance(value, pt.TensorConstant):
            data = np.array(value.data)
            if data.size > MOST_LITERALS or (
                data.dtype.kind == "f" and np.isfinite(data).all() and (data % 0.5).any()
            ):
                shape = [1 if length == 1 else None for length in data.shape]
                lifted[value] = pytensor.shared(data, shape=shape)
    return graph_replace(graphs, lifted, strict=False) if lifted else graphs


class PointFunction:
    """A function of some leading arguments, and of whatever else of the model it needs.

    `bind` sets the rest from a point. A function that needs nothing is run only when its data
    change, so it is interpreted instead of compiled.
    """

    def __init__(
        self, model: pm.Model, leading: list[Tensor], output: Tensor, compile_kwargs: CompileOptions
    ) -> None:
        above = set(ancestors([output]))
        needed = [value for value in model.value_vars if value in above and value not in leading]
        self.needs = [(value.name, value.dtype) for value in needed]
        self.shared = [value for value in above if isinstance(value, SharedVariable)]
        self.output, self.function = output, None
        self.inputs = [*leading, *needed]
        if self.inputs and compile_kwargs is not None:
            with model:
                options = {"on_unused_input": "ignore", **compile_kwargs}
                self.function = compile_graph(
                    [*leading, *needed], _lift_data([output])[0], **options
                )
        self.forget()

    def forget(self) -> None:
        """Make the next `bind` report a change."""
        self.values: list[np.ndarray] = []
        self.fingerprint: list[bytes] | None = None
        self.data: list[object] = [None] * len(self.shared)
        self.call: Callable[..., Array] = self._interpret
        if self.function is not None:
            self.call = compat.quick_call(self.function)

    def _interpret(self, *values: Array) -> Array:
        return evaluate(self.output, dict(zip(self.inputs, values, strict=True)))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "call": None}

    def __setstate__(self, state: dict[str, object]) -> None:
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

    def __call__(self, *leading: Array) -> Array:
        """Evaluate the function."""
        return self.call(*leading, *self.values)


class Cached(PointFunction):
    """A function of the point alone, which is evaluated again only when that matters."""

    def __init__(self, model: pm.Model, graph: Tensor, compile_kwargs: CompileOptions) -> None:
        super().__init__(model, [], graph, compile_kwargs)
        self.value: Array = np.empty(0)

    def update(self, point: Point) -> bool:
        """Bring `value` up to date, and tell whether it may have changed."""
        changed = self.bind(point)
        if changed:
            self.value = np.array(self())
        return changed

    def at(self, point: Point) -> Array:
        """Return the value at a point."""
        self.update(point)
        return self.value


class _Transform(NamedTuple):
    """A value variable and the part that it stands for; and a part, and its value."""

    value: Tensor
    part: Tensor
    plain: Tensor
    transformed: Tensor


class Codec:
    """Between one part of a term and its value variable, under whatever transform it has."""

    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        value, transform = model.rvs_to_values[rv], model.rvs_to_transforms.get(rv)
        self.name, self.ndim = value.name, value.ndim
        self.logged = type(transform) is type(pm.distributions.transforms.log)
        self.graphs = None
        if transform is not None and not self.logged:
            plain, inputs = rv.type(), rv.owner.inputs
            there = transform.backward(value, *inputs)
            back = transform.forward(plain, *inputs)
            if not set(model.basic_RVs).isdisjoint(ancestors([there, back])):
                raise ValueError(
                    f"The transform of {rv.name!r} depends on other variables. Leave it as it was."
                )
            self.graphs = _Transform(value, there, plain, back)

    def read(self, point: Point) -> Array:
        """Return the part at a point."""
        value = point[self.name]
        if self.graphs is not None:
            return evaluate(self.graphs.part, {self.graphs.value: value})
        return np.exp(value) if self.logged else value

    def write(self, part: Array) -> np.ndarray:
        """Return the value for a part of a draw, which always has an axis of curves."""
        part = part if part.ndim == self.ndim else part[0, ...]
        if self.graphs is not None:
            return np.asarray(evaluate(self.graphs.transformed, {self.graphs.plain: part}))
        return np.log(part, np.empty(part.shape)) if self.logged else part.copy()


def log_factors(model: pm.Model, left_out: list[Tensor]) -> list[Tensor]:
    """Return the log densities of all but some variables."""
    factors = (*model.basic_RVs, *model.potentials)
    state = (*model.rvs_to_values.values(), *map(id, model.rvs_to_transforms.values()))
    each = zip(factors, _log_factors(model, factors, state), strict=True)
    return [graph for factor, graph in each if factor not in left_out]


@functools.lru_cache(1)  # PyMC is slow to build them, and every check needs them.
def _log_factors(
    model: pm.Model, factors: tuple[Tensor, ...], state: tuple[object, ...]
) -> list[Tensor]:
    """Return each factor's log density. A term's parts are on their own scales: no Jacobian."""
    parts = [one for one in factors if one.owner and isinstance(one.owner.op, TermRV)]
    found = dict[Tensor, Tensor]()
    for some, jacobian in ((parts, False), ([one for one in factors if one not in parts], True)):
        if some:
            found |= dict(zip(some, model.logp(some, jacobian=jacobian, sum=False), strict=True))
    return [factor.sum() for factor in unlabelled([found[one] for one in factors])]


def add_up(factors: list[Tensor]) -> Tensor:
    """Add some log densities."""
    return sum(factors, pt.constant(0.0, dtype="float64"))
