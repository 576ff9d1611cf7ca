"""SIMD vectors: four floats that compiled code holds in one register, and works on at once.

A cubic has four basis functions on each piece, and Numba does not find that parallelism itself.
On a processor with narrower registers LLVM splits them. With four plain floats in their place, a
default `fit` of 200 points takes 1.6 times as long (Numba 0.68, AVX2).
"""

import operator
from collections.abc import Callable, Sequence
from typing import Protocol, cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_auxspline.numerics.jit import Floats

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Vector4(Protocol):
    """Arithmetic is lane by lane, and a float stands for four of itself."""

    def __getitem__(self, lane: int) -> float: ...
    def __add__(self, other: "Vector4 | float") -> "Vector4": ...
    def __sub__(self, other: "Vector4 | float") -> "Vector4": ...
    def __mul__(self, other: "Vector4 | float") -> "Vector4": ...
    def __truediv__(self, other: "Vector4 | float") -> "Vector4": ...


class _Vector4Type(types.Type):
    pass


_VECTOR4 = _Vector4Type("vector4")
register_model(_Vector4Type)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _gather(builder: ir.IRBuilder, values: Sequence[ir.Value]) -> ir.Value:
    vector = _VECTOR(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    start, kind = arguments[0], signature.args[0]
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        start = context.make_array(kind)(context, builder, start).data
    return builder.bitcast(builder.gep(start, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def _vector4(
    typing_context: Context, a: types.Type, b: types.Type, c: types.Type, d: types.Type
) -> tuple[Signature, object]:
    return _VECTOR4(*[types.float64] * LANES), lambda _, builder, __, values: _gather(
        builder, values
    )


@intrinsic
def _load(
    typing_context: Context, memory: types.Type, start: types.Type
) -> tuple[Signature, object]:
    def generate(context: BaseContext, builder: ir.IRBuilder, *rest: Signature) -> ir.Value:
        return builder.load(_address(context, builder, *rest), align=8)

    return _VECTOR4(memory, types.intp), generate


@intrinsic
def _store(
    typing_context: Context, memory: types.Type, start: types.Type, value: types.Type
) -> tuple[Signature, object]:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.none(memory, types.intp, _VECTOR4), generate


@intrinsic
def _root(typing_context: Context, value: types.Type) -> tuple[Signature, object]:
    def generate(context: BaseContext, builder: ir.IRBuilder, *rest: Signature) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(function, rest[1])

    return _VECTOR4(_VECTOR4), generate


root = cast(Callable[[Vector4], Vector4], _root)
vector4 = cast(Callable[[float, float, float, float], Vector4], _vector4)
# These take a contiguous array or a `stack`, and a place in it as if it were flat.
load = cast(Callable[[Floats, int], Vector4], _load)
store = cast(Callable[[Floats, int, Vector4], None], _store)


def _define(
    function: object, other: types.Type, result: types.Type, generate: Callable[..., ir.Value]
) -> None:
    def typer(left: types.Type, right: types.Type) -> Signature | None:
        return (
            result(_VECTOR4, other)
            if left == _VECTOR4 and types.unliteral(right) == other
            else None
        )

    type_callable(function)(lambda context: typer)
    lower_builtin(function, _VECTOR4, other)(lambda _, builder, __, pair: generate(builder, *pair))


def _define_arithmetic(function: object, instruction: Callable[..., ir.Value]) -> None:
    def with_float(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
        return instruction(builder, left, _gather(builder, [right] * LANES))

    _define(function, _VECTOR4, _VECTOR4, instruction)
    _define(function, types.float64, _VECTOR4, with_float)


_define(operator.getitem, types.intp, types.float64, ir.IRBuilder.extract_element)
_define_arithmetic(operator.add, ir.IRBuilder.fadd)
_define_arithmetic(operator.sub, ir.IRBuilder.fsub)
_define_arithmetic(operator.mul, ir.IRBuilder.fmul)
_define_arithmetic(operator.truediv, ir.IRBuilder.fdiv)
