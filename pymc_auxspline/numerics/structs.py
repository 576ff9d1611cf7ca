"""Structs that Python and compiled code share, and that compiled code reaches through one pointer.

A subclass of `Struct` declares its fields by annotation: numbers, arrays, named tuples of those,
a random generator, other structs, lists of structs, and hooks. Python makes a struct, so that
making one compiles nothing. Compiled code may change its numbers and the contents of its arrays.
A subclass's fields follow its parent's, so a list may hold structs of several kinds.

A `Hook` holds a function by its address. That is how the engine calls a family or a kind of
component without being compiled for it. A hook may hold a Python function instead, which is called
with the integer arguments alone. An empty hook does nothing and returns zero.

Numba's own named tuples cannot hold those. And with a `Chain` as nested named tuples, a function
that reads one field compiles in 1.3 s instead of 0.06, and a call from Python takes 2 ms instead of
1.4 microseconds (Numba 0.68).
"""

import functools
import inspect
import struct
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.pythonapi import _UnboxContext
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np import numpy_support

from pymc_auxspline.numerics import linking

_WORD = ir.IntType(64)
_NUMBERS: dict[object, types.Type] = {int: types.int64, float: types.float64, bool: types.boolean}
_FORMATS = {types.int64: "q", types.float64: "d", types.boolean: "q"}


# A function that compiled code calls by its address. It returns a float, or nothing.
Hook = Callable[..., Any]


class _StructType(types.Type):
    def __init__(self, struct: type) -> None:
        self.struct = struct
        super().__init__(struct.__name__)

    @property
    def key(self) -> type:
        return self.struct


class _HookType(types.Callable):
    def get_call_type(
        self, context: Context, arguments: Sequence[types.Type], keywords: object
    ) -> Signature:
        return Signature(types.float64, tuple(map(types.unliteral, arguments)), self)

    def get_call_signatures(self) -> tuple[list[Signature], bool]:
        return [], True

    def get_impl_key(self, signature: Signature) -> type:
        return _HookType


_HOOK = _HookType("hook")


@register_model(_StructType)
@register_model(_HookType)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: object, kind: types.Type) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@functools.cache
def numba_type(annotation: object) -> types.Type:
    """Return the Numba type that an annotation stands for."""
    origin = typing.get_origin(annotation)
    parts = typing.get_args(annotation)
    if annotation in _NUMBERS:
        return _NUMBERS[annotation]
    if annotation == Hook:
        return _HOOK
    if annotation is np.random.Generator:
        return types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
    if origin is list:
        return types.Array(numba_type(parts[0]), 1, "C")
    if origin is typing.Annotated:
        _, dtype, axes = parts
        return types.Array(numpy_support.from_dtype(np.dtype(dtype)), axes, "C")
    assert isinstance(annotation, type)
    if issubclass(annotation, Struct):
        return annotation._numba_type_
    fields = typing.get_type_hints(annotation, include_extras=True).values()
    return types.BaseTuple.from_types([numba_type(field) for field in fields], annotation)


def _size(kind: types.Type) -> int:
    """Count the words that a field takes."""
    if isinstance(kind, types.Array):
        return 2 + 2 * kind.ndim
    if isinstance(kind, types.BaseTuple):
        return sum(map(_size, kind))
    if isinstance(kind, types.NumPyRandomGeneratorType):
        return 4
    return 2 if kind == _HOOK else 1


@functools.cache
def _layout(struct: type) -> dict[str, tuple[types.Type, int]]:
    """Return the type of each field, and its first word."""
    layout, word = {}, 0
    for name, annotation in typing.get_type_hints(struct, include_extras=True).items():
        if typing.get_origin(annotation) is not ClassVar:
            layout[name] = numba_type(annotation), word
            word += _size(layout[name][0])
    return layout


@functools.cache
def compile_for_annotations(kernel: Callable[..., object]) -> int:
    """Compile a kernel for the types in its annotations, and return its address."""
    dispatcher = linking.dispatcher_of(kernel)
    assert dispatcher is not None
    hints = typing.get_type_hints(dispatcher.py_func, include_extras=True)
    del hints["return"]
    return linking.address_of(dispatcher, tuple(map(numba_type, hints.values())))


def _words(kind: types.Type, value: object) -> Iterator[int]:
    """Yield the words that hold a value."""
    if isinstance(value, np.ndarray):
        dtype = types.int64 if isinstance(kind.dtype, _StructType) else kind.dtype
        fits = value.ndim == kind.ndim and value.dtype.name == dtype.name
        if not (fits and value.flags.c_contiguous):
            raise TypeError(f"A field of type {kind} cannot hold {value.dtype} of {value.shape}.")
        yield from (value.size, value.ctypes.data, *value.shape, *value.strides)
    elif isinstance(value, Struct):
        yield value._address
    elif isinstance(value, tuple):
        for part_kind, part in zip(kind, value, strict=True):
            yield from _words(part_kind, part)
    elif isinstance(value, np.random.Generator):
        stream = value.bit_generator.ctypes
        yield stream.state_address
        for function in (stream.next_uint64, stream.next_uint32, stream.next_double):
            yield int.from_bytes(bytes(function), "little")
    elif callable(value):
        compiled = linking.dispatcher_of(value) is not None
        yield from (compile_for_annotations(value), 0) if compiled else (0, id(value))
    elif value is None and kind == _HOOK:
        yield from (0, 0)
    else:
        yield from struct.unpack("q", struct.pack(_FORMATS[kind], value))


class Struct:
    """Named fields in one block of memory. A field that is not given is zero, or empty.

    Python may give a field a new value, but not while compiled code is using the struct, unless
    the field is a number.
    """

    _numba_type_: ClassVar[types.Type]

    @property
    def _fields(self) -> dict[str, tuple[types.Type, int]]:
        return _layout(cast(type, type(self)))

    def __init_subclass__(cls) -> None:
        if inspect.get_annotations(cls):  # Otherwise compiled code takes it for its parent.
            cls._numba_type_ = _StructType(cls)

    def __init__(self, **fields: object) -> None:
        kind, word = next(reversed(self._fields.values()))
        self._memory = np.zeros(word + _size(kind), np.int64)
        self._address = self._memory.ctypes.data
        self.assign(**fields)

    def assign(self, **fields: object) -> None:
        """Set several fields."""
        for name, value in fields.items():
            if name not in self._fields:
                raise TypeError(f"{type(self).__name__} has no field {name!r}.")
            setattr(self, name, value)

    def __setattr__(self, name: str, value: object) -> None:
        kind, word = self._fields.get(name, (None, 0))
        if kind in _FORMATS:  # Numbers live in the shared memory alone.
            struct.pack_into(_FORMATS[kind], self._memory, 8 * word, value)
            return
        self.__dict__[name] = value
        if kind is not None:
            if isinstance(value, list):
                value = np.array([struct._address for struct in value], np.int64)
                self.__dict__[f"_addresses_of_{name}"] = value
            self._memory[word : word + _size(kind)] = list(_words(kind, value))

    if not typing.TYPE_CHECKING:  # Type checkers would accept any misspelt name.

        def __getattr__(self, name: str) -> float:
            kind, word = self._fields.get(name, (None, 0))
            if kind not in _FORMATS:
                raise AttributeError(f"{type(self).__name__} has no value for {name!r}.")
            (value,) = struct.unpack_from(_FORMATS[kind], self._memory, 8 * word)
            return bool(value) if kind == types.boolean else value

    def __reduce__(self) -> str:
        raise TypeError("A struct holds addresses, so it cannot be copied or pickled.")


@unbox(_StructType)
def _unbox(kind: _StructType, value: ir.Value, unboxer: _UnboxContext) -> NativeValue:
    number = unboxer.pyapi.object_getattr_string(value, "_address")
    address = unboxer.pyapi.long_as_voidptr(number)
    unboxer.pyapi.decref(number)
    return NativeValue(unboxer.builder.bitcast(address, _WORD.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> types.Type | None:
        return _layout(kind.struct).get(name, (None, 0))[0]


class _Reader:
    """Generates the code that reads a struct's words in turn."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder, start: ir.Value) -> None:
        self.context = context
        self.builder = builder
        self.start = start
        self.word = 0

    def load(self, kind: ir.Type, fixed: bool = True) -> ir.Value:
        """Read one word. LLVM may keep a `fixed` one in a register across any store."""
        builder, self.word = self.builder, self.word + 1
        held = _WORD if isinstance(kind, ir.IntType) else kind
        address = builder.gep(self.start, [_WORD(self.word - 1)])
        value = builder.load(builder.bitcast(address, held.as_pointer()))
        if fixed:
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return builder.trunc(value, kind) if held != kind else value

    def read(self, kind: types.Type) -> ir.Value:
        """Read a field that compiled code cannot change."""
        builder, model = self.builder, self.context.data_model_manager[kind]
        if isinstance(kind, types.BaseTuple):
            return self.context.make_tuple(builder, kind, [self.read(part) for part in kind])
        layout = model.get_value_type()
        if isinstance(kind, types.Array):  # It has no owner, so its references are not counted.
            place = model.get_field_position
            width = self.context.get_abi_sizeof(self.context.get_data_type(kind.dtype))
            value = builder.insert_value(layout(None), _WORD(width), place("itemsize"))
            places = [[place("nitems")], [place("data")]]
            places += [[place(key), i] for key in ("shape", "strides") for i in range(kind.ndim)]
            for path in places:
                part = layout.elements[path[0]] if len(path) == 1 else _WORD
                value = builder.insert_value(value, self.load(part), path)
            return value
        if isinstance(kind, types.NumPyRandomGeneratorType):
            stream = model.get_field_position("bit_generator")
            value = layout(None)
            for name in ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"):
                path = [stream, model.get_model(stream).get_field_position(name)]
                value = builder.insert_value(value, self.load(_WORD), path)
            return value
        return self.load(layout)


@lower_getattr_generic(_StructType)
def _read_field(
    context: BaseContext, builder: ir.IRBuilder, kind: _StructType, struct: ir.Value, name: str
) -> ir.Value:
    field, word = _layout(kind.struct)[name]
    start = builder.gep(struct, [_WORD(word)])
    if field == _HOOK:
        return start
    if field in _FORMATS:
        return _Reader(context, builder, start).load(context.get_value_type(field), False)
    return _Reader(context, builder, start).read(field)


@lower_setattr_generic(_StructType)
def _write_number(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: Sequence[ir.Value],
    name: str,
) -> None:
    field, word = _layout(signature.args[0].struct)[name]
    if field not in _FORMATS:
        raise TypeError(f"Compiled code can change only numbers, and {name!r} is not one.")
    value = context.cast(builder, arguments[1], signature.args[1], field)
    if field == types.boolean:
        value = builder.zext(value, _WORD)
    address = builder.gep(arguments[0], [_WORD(word)])
    builder.store(value, builder.bitcast(address, value.type.as_pointer()))


@lower_builtin(_HookType, _HookType, types.VarArg(types.Any))
def _call_hook(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    reader = _Reader(context, builder, values[0])
    kinds = signature.args[1:]
    values = values[1:]
    address = reader.load(cgutils.voidptr_t)
    function = reader.load(cgutils.voidptr_t)
    result = cgutils.alloca_once(builder, ir.DoubleType())
    builder.store(ir.DoubleType()(0.0), result)
    with builder.if_then(cgutils.is_not_null(builder, address), likely=True):
        found = linking.call_address(context, builder, address, types.float64(*kinds), values)
        builder.store(found, result)
    with builder.if_then(cgutils.is_not_null(builder, function), likely=False):
        integers = [value for kind, value in zip(kinds, values, strict=True) if kind == types.int64]
        with (
            linking.python_result(context, builder, function, integers) as (python, found),
            builder.if_then(builder.icmp_unsigned("!=", found, python.borrow_none())),
        ):
            builder.store(python.float_as_double(found), result)
    return builder.load(result)
