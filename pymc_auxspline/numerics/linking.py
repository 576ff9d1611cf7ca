"""Calling a kernel from compiled code, without compiling the kernel again.

Numba copies a callee into each caller and optimises it anew, which takes seconds each time. Here
the caller holds only the callee's name. Its first call in a process asks Python for the address.

Without that the first fit takes 199 s instead of 40 (Numba 0.68, one AMD EPYC core).
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator, Sequence

from llvmlite import ir
from numba.core import cgutils, imputils, types
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.pythonapi import PythonAPI
from numba.core.typing import Signature, templates

_RESULTS = {float: types.float64, bool: types.boolean, None: types.none}


def _compiled(dispatcher: Dispatcher, arguments: tuple[types.Type, ...]) -> CompileResult:
    dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


def dispatcher_of(function: object) -> Dispatcher | None:
    """Return the compiled function behind a kernel, or None for a Python function."""
    found = getattr(function, "func", None)
    return found if isinstance(found, Dispatcher) else None


def address_of(dispatcher: Dispatcher, arguments: tuple[types.Type, ...]) -> int:
    """Compile a function for some types, and return where it is."""
    compiled = _compiled(dispatcher, arguments)
    with global_compiler_lock:
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _address(module: str, name: str, arguments: tuple[types.Type, ...], result: types.Type) -> int:
    dispatcher = getattr(importlib.import_module(module), name).func
    if (found := _compiled(dispatcher, arguments).signature.return_type) != result:
        raise TypeError(f"{name} returns {found}, and not {result}.")
    return address_of(dispatcher, arguments)


def call_address(
    context: BaseContext,
    builder: ir.IRBuilder,
    address: ir.Value,
    signature: Signature,
    values: Sequence[ir.Value],
) -> ir.Value:
    """Generate a call of the compiled function at an address, which passes its errors on."""
    rule, result, kinds = context.call_conv, signature.return_type, signature.args
    callee = builder.bitcast(address, rule.get_function_type(result, kinds).as_pointer())
    status, value = rule.call_function(builder, callee, result, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        rule.return_status_propagate(builder, status)
    return value


@contextlib.contextmanager
def python_result(
    context: BaseContext,
    builder: ir.IRBuilder,
    function: ir.Value | Callable[[], object],
    integers: Sequence[ir.Value] = (),
) -> Iterator[tuple[PythonAPI, ir.Value]]:
    """Generate a call of a Python function, which passes its errors on, and yield its result."""
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    if callable(function):
        function = python.unserialize(python.serialize_object(function))
    arguments = [python.long_from_longlong(value) for value in integers]
    found = python.call_function_objargs(function, arguments)
    for argument in arguments:
        python.decref(argument)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, found)):
        python.gil_release(lock)
        context.call_conv.return_exc(builder)
    yield python, found
    python.decref(found)
    python.gil_release(lock)


def _look_up(context: BaseContext, builder: ir.IRBuilder, find: Callable[[], int]) -> ir.Value:
    """Generate code that gives `find()`, and calls it only once."""
    name = builder.module.get_unique_name("callee")
    slot = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, name)
    slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
    with (
        cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))),
        python_result(context, builder, find) as (python, found),
    ):
        builder.store(python.long_as_voidptr(found), slot)
    return builder.load(slot)


def linked(dispatcher: Dispatcher, lazy: bool) -> Callable[..., object]:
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

        def generic(self, arguments: Sequence[types.Type], keywords: object) -> Signature:
            if lazy:
                result = _RESULTS[function.__annotations__["return"]]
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
        result, kinds = signature.return_type, usual(signature.args)
        find = functools.partial(_address, function.__module__, function.__name__, kinds, result)
        address = _look_up(context, builder, find)
        return call_address(context, builder, address, result(*kinds), values)

    templates.builtin_registry.register_global(wrapper, types.Function(Typing))
    return wrapper
