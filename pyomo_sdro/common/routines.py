"""Parts of a compiled function that get no machine code of their own.

Numba optimises and assembles every function together with all that it calls, so a part that lies five calls deep is
compiled six times. A routine is only translated, and then optimised once, within the function that Python calls.
"""

from functools import cache
from typing import Any

from numba import extending, types
from numba.core import codegen, compiler, registry
from numba.core.typing.templates import AbstractTemplate, infer_global

from pyomo_sdro.common.compiled import OPTIONS, Function


class _Unassembled(codegen.JITCodeLibrary):
    """Should Numba rename these steps, compiling takes longer and gives the same code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _widened(kind: Any) -> Any:
    """So that one translation serves all whole numbers."""
    return types.int64 if isinstance(kind, types.Integer) else types.unliteral(kind)


def routine(function: Function) -> Function:
    """Let compiled code call a function that allocates nothing, with positional arguments. Python still can."""

    @cache
    def translated(kinds: tuple[Any, ...]) -> Any:
        target, flags = registry.cpu_target, compiler.Flags()
        target.options.parse_as_flags(flags, OPTIONS | {"nopython": True, "_nrt": False})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        library = _Unassembled(target.target_context.codegen(), function.__qualname__)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library=library)

    class _Signature(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return None if keywords else translated(tuple(map(_widened, arguments))).signature

    @extending.lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = translated(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    infer_global(function, types.Function(_Signature))
    return function
