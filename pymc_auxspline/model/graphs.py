"""Small tools for PyTensor graphs."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable, optdb
from pytensor.graph import Constant, FunctionGraph, RewriteDatabaseQuery, ancestors
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorLike

from pymc_auxspline.numerics.jit import Array

Tensor: TypeAlias = pt.TensorVariable


class UnknownInputError(ValueError):
    """A graph needs a value that was not given."""


@functools.lru_cache(16)
def _copy_of(scan: Scan) -> Scan:
    """Return a loop to run. PyTensor 2 rewrites the one it runs, which then has no gradient."""
    return scan.clone()


def evaluate_all(
    graphs: Sequence[Tensor], given: Mapping[Tensor, ArrayLike] | None = None
) -> list[Array]:
    """Run some graphs once, op by op. Nothing is rewritten or compiled, so it starts at once."""
    values = dict(given or {})
    pending = list(graphs)
    while pending:
        variable = pending[-1]
        node = variable.owner
        if variable in values:
            pending.pop()
        elif isinstance(variable, Constant):
            values[variable] = variable.data
        elif isinstance(variable, SharedVariable):
            values[variable] = variable.get_value()
        elif node is None:
            raise UnknownInputError(f"{variable} has no value.")
        elif (
            is_labelled(variable) != is_labelled(node.inputs[0] if node.inputs else None)
            and node.inputs[0] in values
            and len(node.inputs) == 1
        ):
            values[variable] = values[node.inputs[0]]  # Labels are put on, or taken off.
        elif missing := [part for part in node.inputs if part not in values]:
            pending += missing
        else:
            cells = {part: [values.get(part)] for part in (*node.inputs, *node.outputs)}
            done = {part: [True] for part in cells}
            with np.errstate(all="ignore"):
                op = _copy_of(node.op) if isinstance(node.op, Scan) else node.op
                op.make_thunk(node, cells, done, [], impl="py")()
            values.update({part: cells[part][0] for part in node.outputs if part not in values})
    return [np.array(values[graph]) for graph in graphs]


def evaluate(graph: TensorLike, given: Mapping[Tensor, ArrayLike] | None = None) -> Array:
    """Run one graph once."""
    return evaluate_all([pt.as_tensor(graph)], given)[0]


def cut_at(graphs: Sequence[Tensor], inputs: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Return some graphs with inputs in place of some variables, one of which may read another.

    Older versions of PyTensor's `graph_replace` fail on that.
    """
    done = dict(inputs)
    for node in toposort(graphs, blockers=list(inputs)):
        parts = [done.get(part, part) for part in node.inputs]
        if any(new is not old for new, old in zip(parts, node.inputs, strict=True)):
            outputs = node.clone_with_new_inputs(parts).outputs
            done = dict(zip(node.outputs, outputs, strict=True)) | done
    return [done.get(graph, graph) for graph in graphs]


def reads(graph: Tensor, values: Iterable[Tensor]) -> bool:
    """Tell whether a graph reads any of some values."""
    return not set(values).isdisjoint(ancestors([graph]))


def is_constant(graph: Tensor) -> bool:
    """Tell whether a graph holds nothing but constants."""
    return all(part.owner or isinstance(part, Constant) for part in ancestors([graph]))


def is_labelled(value: object) -> bool:
    """Tell whether a value is a variable of `pymc.dims`, whose `.values` is a plain tensor."""
    return type(getattr(value, "type", None)).__name__ == "XTensorType"


def like(variable: Tensor, plain: Tensor) -> Tensor:
    """Return a plain tensor as one that can stand in for a variable, with any labels of that."""
    if is_labelled(variable):
        from pytensor.xtensor import as_xtensor

        plain = as_xtensor(plain, dims=variable.type.dims)
    return variable.type.filter_variable(plain)


def unlabelled(graphs: list[Tensor]) -> list[Tensor]:
    """Rewrite any `pymc.dims` operations in some graphs as plain ones, which have gradients."""
    if not any(map(is_labelled, ancestors(graphs))):
        return graphs
    plain = [graph.values if is_labelled(graph) else graph for graph in graphs]
    fgraph = FunctionGraph(outputs=plain, copy_inputs=False, copy_orphans=False)
    optdb.query(RewriteDatabaseQuery(include=["lower_xtensor"])).rewrite(fgraph)
    return list(fgraph.outputs)
