"""Every difference between the versions of PyMC and PyTensor that are supported."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.util import RandomGenerator
from pytensor.graph import Apply

if TYPE_CHECKING:  # ArviZ 1, which goes with PyMC 6, has no such class.
    from arviz import InferenceData

Inference: TypeAlias = "xr.DataTree | InferenceData"
PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
_SHAPE_TAKES_GRAPH = "fgraph" in inspect.signature(pt.elemwise.Elemwise.infer_shape).parameters


def draw(
    op: Any,
    rng: pt.TensorVariable,
    *parameters: pt.TensorVariable,
    size: Any = None,
) -> tuple[pt.TensorVariable, pt.TensorVariable]:
    """Return the next generator and a symbolic draw from a PyTensor random op."""
    if PYMC_6:
        return tuple(op(*parameters, size=size, rng=rng, return_next_rng=True))
    return tuple(op(*parameters, size=size, rng=rng).owner.outputs)


def quick_call(function: pytensor.compile.Function) -> Callable[..., np.ndarray]:
    """Return a way to call a compiled function of one output that skips its checks.

    Under Numba, PyTensor's wrapper costs several times what a small function does.
    """
    compiled = getattr(function.vm, "jit_fn", None)
    if not hasattr(compiled, "nopython_signatures") or len(function.maker.fgraph.outputs) != 1:
        function.trust_input = True
        return function
    shared = [cell.storage for cell in function.input_storage if cell.implicit]
    return lambda *values: compiled(*values, *[cell[0] for cell in shared])[0]  # type: ignore[misc]


class Op(pytensor.graph.Op):
    """An op that gives `output_shape` and `gradients`, whatever PyTensor calls them."""

    output_shape: Callable[[Any, Any], Any]
    gradients: Callable[[Any, Any], Any]

    if _SHAPE_TAKES_GRAPH:

        def infer_shape(
            self, fgraph: pytensor.graph.FunctionGraph, node: Apply, shapes: Any
        ) -> Any:
            """Return the shapes of the outputs."""
            return [self.output_shape(node, shapes)]

    else:

        def infer_shape(self, node: Apply, shapes: Any) -> Any:  # type: ignore[misc]
            """Return the shapes of the outputs."""
            return [self.output_shape(node, shapes)]

    if PYMC_6:

        def pullback(
            self,
            inputs: Sequence[pt.TensorVariable],
            outputs: Sequence[pt.TensorVariable],
            cotangents: Sequence[pt.TensorVariable],
        ) -> list[pt.TensorVariable]:
            """Return the gradients of the inputs."""
            return self.gradients(inputs, cotangents[0])

    else:

        def L_op(  # noqa: N802
            self,
            inputs: Sequence[pt.TensorVariable],
            outputs: Sequence[pt.TensorVariable],
            cotangents: Sequence[pt.TensorVariable],
        ) -> list[pt.TensorVariable]:
            """Return the gradients of the inputs."""
            return self.gradients(inputs, cotangents[0])


class ChainHooks:
    """Calls `start_chain` when a step is handed the generator of a new chain."""

    start_chain: Callable[[np.random.Generator], None]

    def set_rng(self, rng: RandomGenerator) -> None:
        """Start a chain up to PyMC 6.2."""
        self.start_chain(pm.util.get_random_generator(rng, copy=False))

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Start a chain from PyMC 6.3 on."""
        self.set_rng(rng)


def inference_data(datasets: dict[str, xr.Dataset]) -> Inference:
    """Return some groups as the kind of inference data that `pm.sample` returns."""
    if PYMC_6:
        return xr.DataTree.from_dict(datasets)
    import arviz as az

    return az.InferenceData(**{name: one for name, one in datasets.items() if len(one)})


def add_group(idata: Inference, name: str, dataset: xr.Dataset) -> None:
    """Add a group to inference data."""
    if PYMC_6:
        idata[name] = xr.DataTree(dataset)
    else:
        idata.add_groups({name: dataset})


@contextlib.contextmanager
def open_trace(path: str) -> Iterator[Inference]:
    """Open inference data in netCDF, of which each variable is read only when it is used."""
    if PYMC_6:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            yield tree
        return
    import arviz as az

    with az.rc_context({"data.load": "lazy"}):
        idata = az.from_netcdf(path)
    try:
        yield idata
    finally:
        for name in idata.groups():
            idata[name].close()


def load_trace(path: str) -> Inference:
    """Read inference data from netCDF into memory, and close the file."""
    if PYMC_6:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    import arviz as az

    with az.rc_context({"data.load": "eager"}):
        return az.from_netcdf(path)
