"""A record that compiled code reaches through one pointer.

Passing dozens of arrays into a kernel, or from one to the next, costs more than a move does.
This is Numba's `StructRef`, with fields that can be read where reference counting is off.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba.core import imputils, types
from numba.core.base import BaseContext
from numba.core.datamodel import default_manager, models
from numba.core.runtime.nrtdynmod import _meminfo_struct_type
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, lower_setattr_generic

_DATA = 3  # The place of the data pointer in Numba's MemInfo.


class HandleType(types.StructRef):
    """The Numba type of the pointer. Its fields cannot be rebound."""


default_manager.register(HandleType, models.StructRefModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = HandleType

    def generic_resolve(self, kind: types.Type, name: str) -> types.Type:
        return kind.field_dict.get(name)


@lower_getattr_generic(HandleType)
def _read_field(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value, name: str
) -> ir.Value:
    word = context.get_value_type(types.int32)
    meminfo = context.make_helper(builder, kind, value).meminfo
    meminfo = builder.bitcast(meminfo, _meminfo_struct_type.as_pointer())
    data = builder.load(builder.gep(meminfo, [word(0), word(_DATA)]))
    payload = kind.get_data_type()
    data = builder.bitcast(data, context.get_value_type(payload).as_pointer())
    field = getattr(context.make_helper(builder, payload, ref=data), name)
    return imputils.impl_ret_borrowed(context, builder, kind.field_dict[name], field)


@lower_setattr_generic(HandleType)
def _write_field(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: Sequence[ir.Value],
    name: str,
) -> None:
    """Set a field for the first time, in the constructor."""
    (kind, field_kind), (value, field) = signature.args, arguments
    data = context.nrt.meminfo_data(builder, context.make_helper(builder, kind, value).meminfo)
    payload = kind.get_data_type()
    data = builder.bitcast(data, context.get_value_type(payload).as_pointer())
    context.nrt.incref(builder, field_kind, field)
    setattr(context.make_helper(builder, payload, ref=data), name, field)
