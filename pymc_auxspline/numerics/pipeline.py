"""Numba pipelines that compile less.

Numba optimises every function, with all that it calls, and turns it into machine code. For one
that Python never calls, that work is thrown away and done again by each caller. `link_only`
leaves it to the kernel at the top. Numba also counts references to every array of every struct that
a function reads, and then has LLVM remove the counting. `Borrowing` leaves it out.

Without this file the first fit takes 58 s instead of 40 (Numba 0.68, one AMD EPYC core).
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing import Context, Signature, templates
from numba.extending import models, register_model

Function = TypeVar("Function", bound=Callable[..., object])
_COMPILED: list[object] = []  # Numba's types hold their functions only weakly.


class _LeanLibrary(JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        """Keep LLVM from vectorising our loops, which are too short to repay it."""
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("noimplicitfloat")
        super().add_ir_module(module)

    def _optimize_functions(self, module: ir.Module) -> None:
        """Leave each function to the passes over the whole module."""
        module.data_layout = self._codegen._data_layout


class _LinkOnly(_LeanLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Give the engine only the slot in which Numba is about to store the environment."""
        self._finalize_dynamic_globals()
        slots = [
            f'@"{value.name}" = common global i8* null'
            for value in self._final_module.global_variables
            if value.name.startswith("_ZN08NumbaEnv")
        ]
        self._slots = llvm.parse_assembly("\n".join(slots))
        self._codegen._add_module(self._slots)
        self._codegen._engine.finalize_object()
        self._finalized = True


class _Pipeline(Compiler):
    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkOnly(self.state.targetctx.codegen(), "inner")


class Lean(Compiler):
    """For a function that Python calls."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.state.library = _LeanLibrary(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()


class Borrowing(Lean):
    """The same, with reference counting only in its wrapper."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        counting = self.state.targetctx
        self.state.targetctx = counting.subtarget(
            enable_nrt=False, create_cpython_wrapper=counting.create_cpython_wrapper
        )


class _Callee(types.Dispatcher):
    """The type of such a function. A constant argument does not make it compile again."""

    def get_call_type(
        self, context: Context, arguments: Sequence[types.Type], keywords: object
    ) -> Signature:
        plain = tuple(types.unliteral(argument) for argument in arguments)
        return super().get_call_type(context, plain, keywords)


def link_only(function: Function, **options: object) -> Function:
    """Let compiled code call a function, which stays plain Python for other callers."""
    fixed = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "no_rewrites": True}
    _COMPILED.append(numba.njit(pipeline_class=_Pipeline, **fixed, **options)(function))
    templates.builtin_registry.register_global(function, _Callee(_COMPILED[-1]))
    return function


register_model(_Callee)(models.OpaqueModel)
