"""The decorators that compile functions with Numba, and cache them on disk.

`docs/contributing.md` says which one to use.
"""

import functools
import gc
import hashlib
import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_auxspline.numerics.caching import survive_damage
from pymc_auxspline.numerics.linking import linked
from pymc_auxspline.numerics.pipeline import Borrowing, Function, Lean, link_only

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "pymc_auxspline cannot run with NUMBA_DISABLE_JIT=1, because its kernels use vector "
        "registers and addresses that plain Python lacks. Unset that variable."
    )

# A struct or a hook reads the type of number and the count of axes. Elsewhere, `Floats` and `Ints`
# may have any number of axes.
Floats = Annotated[NDArray[np.float64], np.float64, 1]
Floats2D = Annotated[NDArray[np.float64], np.float64, 2]
Floats3D = Annotated[NDArray[np.float64], np.float64, 3]
Floats4D = Annotated[NDArray[np.float64], np.float64, 4]
Ints = Annotated[NDArray[np.int64], np.int64, 1]
Ints2D = Annotated[NDArray[np.int64], np.int64, 2]
Bytes2D = Annotated[NDArray[np.int8], np.int8, 2]
Numbers = Floats | float  # A value for each row, or one for them all.
Array = NDArray[Any]

# The highest degree. It sizes the stack buffers, which must be known at compile time.
MAX_DEGREE = 10
SCRATCH = (MAX_DEGREE + 1) ** 2

# Fused multiply-adds, but no assumption that numbers are finite: -inf means "rejected".
_OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}}


@functools.cache
def _source(module: str) -> tuple[bytes, set[str]]:
    """Return the text of one of the package's modules, and the names that it imports from it."""
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.is_file() else b""
    names = set()
    for parent, listed in re.findall(
        r"from (pymc_auxspline\S*) import (\([^)]*|.*)", text.decode()
    ):
        names |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", listed))}
    return text, names


@functools.cache
def digest(module: str) -> str:
    """Hash a module, and all of the package that it imports."""
    found, pending = set(), {module}
    while pending:
        found |= pending
        pending = {name for one in pending for name in _source(one)[1]} - found
    return hashlib.sha256(b"".join(_source(name)[0] for name in sorted(found))).hexdigest()[:10]


def _cached(function: Function, pipeline: type, lazy: bool = False) -> Function:
    """Compile a function, and cache it on disk.

    Numba checks only the function's own file for changes, so a digest of everything it can
    call goes into the name of the cache entry.
    """
    function.__qualname__ += f"_{digest(function.__module__)}"
    options = {"pipeline_class": pipeline, "no_cfunc_wrapper": True, "nogil": True, **_OPTIONS}
    try:
        compiled = numba.njit(cache=True, **options)(function)
        survive_damage(compiled)
    except RuntimeError:  # No folder can be written, not even the user's own cache.
        compiled = numba.njit(**options)(function)
    return cast(Function, linked(compiled, lazy))


def kernel(function: Function) -> Function:
    """Compile a function that Python, a hook or another kernel calls. It releases the GIL."""
    return _cached(function, Lean)


def in_place(function: Function) -> Function:
    """Like `kernel`, for a function that neither allocates nor returns an array."""
    return _cached(function, Borrowing)


def seldom(function: Function) -> Function:
    """Like `in_place`, but compiled only once it runs. It returns a float, a bool or None.

    That spares the first fit the code which few models reach.
    """
    return _cached(function, Borrowing, lazy=True)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It may not allocate.

    Reference counting is off, because it would cost more than the arithmetic.
    """
    return link_only(function, _nrt=False, **_OPTIONS)


def inlined(function: Function) -> Function:
    """Like `inner`, but always inlined, so that a constant argument unrolls its loops."""
    return link_only(function, _nrt=False, forceinline=True, **_OPTIONS)


def viewing(function: Function) -> Function:
    """Paste a function that returns a view into each caller, since an `inner` one cannot."""
    return cast(Function, numba.njit(inline="always")(function))


def allocating(function: Function) -> Function:
    """Like `inner`, for a function that returns a new array."""
    return link_only(function, **_OPTIONS)


# Numba compiles a function once more for each literal that it is passed, unless that is wrapped so.
variable = cast(Callable[[int], int], np.int64)


def plain(array: Array) -> Array:
    """Return an array in the one layout that the kernels are compiled for."""
    flags = array.flags
    return array if flags.c_contiguous and flags.writeable else np.array(array, order="C")


@intrinsic
def _stack_memory(typing_context: Context) -> tuple[Signature, object]:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        number = context.get_value_type(types.float64)
        block = cgutils.alloca_once(builder, cgutils.ir.ArrayType(number, SCRATCH))
        return builder.bitcast(block, number.as_pointer())

    return types.CPointer(types.float64)(), generate


# `stack()` gives SCRATCH uninitialised floats that live until the calling function returns.
# The compiler knows that nothing else points to them, and keeps them in registers.
stack = cast(Callable[[], Floats], _stack_memory)


class _Announcer(event.Listener):
    """Says, once, why the first fit is slow. Loading from the cache is not a compile event.

    It also pauses the garbage collector, which would spend seconds on Numba's own objects.
    """

    said = False
    paused_for: object = None

    def on_start(self, compiling: event.Event) -> None:
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        if not module.startswith("pymc_auxspline."):
            return
        if gc.isenabled():
            self.paused_for = compiling.data["dispatcher"]
            gc.disable()
        if not self.said:
            self.said = True
            logging.getLogger("pymc.auxspline").info(
                "Compiling the spline kernels. This can take up to a minute, once: "
                "they are then cached on disk."
            )

    def on_end(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Announcer())
