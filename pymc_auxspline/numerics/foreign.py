"""Calling a function that PyTensor has compiled with Numba, from a kernel and by its address.

Every such function takes two vectors and returns a tuple of one. So the caller is compiled once for
all models, and the model's function is not compiled a second time as a part of it.
"""

from collections.abc import Callable, Sequence
from typing import cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_auxspline.numerics.jit import Floats
from pymc_auxspline.numerics.linking import address_of

_ARGUMENTS = (types.float64[::1], types.float64[::1])
_RESULT = types.UniTuple(types.float64[::1], 1)


def address_of_function(dispatcher: Dispatcher) -> int:
    """Compile a function for two vectors. Return its address, or zero if it is of another kind."""
    # A function of *args takes one tuple, which Numba passes as it would the tuple's entries.
    arguments = tuple(dispatcher.fold_argument_types(_ARGUMENTS, {})[1])
    address = address_of(dispatcher, arguments)
    return address if dispatcher.overloads[arguments].signature.return_type == _RESULT else 0


@intrinsic
def _call_function(
    typing_context: Context, address: types.Type, first: types.Type, second: types.Type
) -> tuple[Signature, object]:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        rule = context.call_conv
        kind = rule.get_function_type(_RESULT, _ARGUMENTS).as_pointer()
        callee = builder.inttoptr(values[0], kind)
        status, found = rule.call_function(builder, callee, _RESULT, _ARGUMENTS, values[1:])
        with cgutils.if_unlikely(builder, status.is_python_exc):
            rule.return_status_propagate(builder, status)
        vector = builder.extract_value(found, 0)
        return builder.select(status.is_error, vector.type(None), vector)

    return _RESULT.dtype(types.int64, *_ARGUMENTS), generate


# The result is empty if the compiled code raised an error, such as that of a singular matrix.
call_function = cast(Callable[[int, Floats, Floats], Floats], _call_function)
