"""Calling a kernel from compiled code, without compiling the kernel again.

Numba copies a callee into each caller and optimises it anew, which takes seconds each time. Here
the caller holds only the callee's name. Its first call in a process asks Python for the address.
"""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, imputils, types
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature, templates


def _compiled(dispatcher: Dispatcher, arguments: tuple[types.Type, ...]) -> Any:
    dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


def _address(module: str, name: str, arguments: tuple[types.Type, ...], result: types.Type) -> int:
    compiled = _compiled(getattr(importlib.import_module(module), name).func, arguments)
    if compiled.signature.return_type != result:
        raise TypeError(f"{name} returns {compiled.signature.return_type}, and not {result}.")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _look_up(context: BaseContext, builder: ir.IRBuilder, find: Callable[[], int]) -> ir.Value:
    """Generate code that gives `find()`, and calls it only once."""
    name = builder.module.get_unique_name("callee")
    slot = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, name)
    slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        found = python.call_function_objargs(python.unserialize(python.serialize_object(find)), [])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, found)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        builder.store(python.long_as_voidptr(found), slot)
        python.decref(found)
        python.gil_release(lock)
    return builder.load(slot)


def linked(dispatcher: Dispatcher, lazy: bool) -> Callable[..., Any]:
    """Wrap a compiled function that stands at the top level of its module.

    It may not write to an array that its caller holds as read-only. A `lazy` one is not compiled
    along with its caller, so its annotation must say what it returns.
    """
    wrapper, function = functools.partial(dispatcher), dispatcher.py_func

    def usual(kinds: Sequence[types.Type]) -> tuple[types.Type, ...]:
        return tuple(
            kind.copy(readonly=False) if isinstance(kind, types.Array) else types.unliteral(kind)
            for kind in kinds
        )

    class Typing(templates.AbstractTemplate):
        key = wrapper

        def generic(self, arguments: Sequence[types.Type], keywords: Any) -> Any:
            if lazy:
                result = {float: types.float64, None: types.none}[
                    function.__annotations__["return"]
                ]
            else:
                result = _compiled(dispatcher, usual(arguments)).signature.return_type
            return result(*map(types.unliteral, arguments))

    @imputils.lower_builtin(wrapper, types.VarArg(types.Any))
    def call(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        rule, result, kinds = context.call_conv, signature.return_type, usual(signature.args)
        find = functools.partial(_address, function.__module__, function.__name__, kinds, result)
        address = _look_up(context, builder, find)
        callee = builder.bitcast(address, rule.get_function_type(result, kinds).as_pointer())
        status, value = rule.call_function(builder, callee, result, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            rule.return_status_propagate(builder, status)
        return value

    templates.builtin_registry.register_global(wrapper, types.Function(Typing))
    return wrapper
