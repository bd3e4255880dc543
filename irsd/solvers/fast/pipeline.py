"""Shortens the time to compile, by optimizing each kernel once.

Numba links all that a function calls into it, and optimizes that anew at every level of calls.
Here a kernel is left as it is, and only the entry that takes them all in is optimized. That leans
on two private methods, so where a release lacks them, the usual way is taken.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_IS_KNOWN = all(
    hasattr(JITCodeLibrary, name) for name in ("_finalize_final_module", "_get_module_for_linking")
)


class _Unoptimized(JITCodeLibrary):  # type: ignore[misc]
    _whole: Any = None

    def finalize(self) -> None:
        # Callees are left as declarations, which the running process can resolve.
        self._finalize_final_module()

    def _verify_declare_only_symbols(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        if self._whole is None:
            self._whole = super()._get_module_for_linking().clone()
            for library in dict.fromkeys(self._linking_libraries):
                self._whole.link_in(library._get_module_for_linking(), preserve=True)
        return self._whole


class InnerCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        if _IS_KNOWN and self.state.library is None:
            self.state.library = _Unoptimized(self.state.targetctx.codegen(), function.__name__)
        return super().compile_extra(function)
