"""Refusing new values of a `pm.Data` that a term cannot follow.

A term's prior is worked out once, when the term is made. If an argument came from `pm.Data`, the
graph holds a check that it still has that value. So predictions raise an error too.
"""

from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_auxspline.model.graphs import Tensor, evaluate


class Unchanged(CheckAndRaise):
    """Passes a value on, provided that some data are as they were."""


def _has_its_value(data: Tensor) -> Tensor:
    now, then = data.ravel(), pt.constant(evaluate(data).ravel())
    shorter = pt.minimum(now.size, then.size)
    return pt.eq(now.size, then.size) & pt.all(pt.eq(now[:shorter], then[:shorter]))


def _data_in(argument: object) -> list[Tensor]:
    parts = argument if isinstance(argument, list | tuple) else [argument]
    above = ancestors([part for part in parts if isinstance(part, pt.TensorVariable)])
    shared = (one for one in above if isinstance(one, SharedVariable))
    return [one for one in shared if isinstance(one.type, pt.TensorType)]


def hold(value: Tensor, argument: object, message: str, length_only: bool = False) -> Tensor:
    """Return a value that raises an error once the data behind an argument have changed."""
    for data in _data_in(argument):
        same = pt.eq(data.size, evaluate(data).size) if length_only else _has_its_value(data)
        value = Unchanged(ValueError, message)(value, same)
    return value


def hold_arguments(value: Tensor, name: str, arguments: Mapping[str, object]) -> Tensor:
    """Do the same for the arguments that fix a term's prior."""
    for key, argument in arguments.items():
        message = (
            f"The pm.Data behind {key}= has changed since {name} was made, and the term keeps the "
            "first value. Build the model again, or set that value back."
        )
        value = hold(value, argument, message)
    return value


def without_checks(value: Tensor) -> Tensor:
    """Undo `hold`."""
    while value.owner and isinstance(value.owner.op, Unchanged):
        value = value.owner.inputs[0]
    return value


def refuse_changed_data(graphs: Sequence[Tensor]) -> None:
    """Make all those checks in some graphs now. The samplers never run that part of a graph."""
    for value in ancestors(graphs):
        node = value.owner
        if node and isinstance(node.op, Unchanged) and not evaluate(node.inputs[1]):
            raise ValueError(node.op.msg)
