"""Functions that other kernels call get no machine code of their own.

Numba would optimise and assemble a function again in each of its callers, and theirs. That was
most of the time to compile, and only the copy in the outermost kernel ever runs.
"""

import copy
import functools
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, registry


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Not one by one. The outermost kernel's passes see them all."""
        module.data_layout = self._codegen._data_layout


class _Unassembled(_Library):
    def __init__(self, generator: Any, name: str) -> None:
        generator = copy.copy(generator)
        generator.set_env = lambda *_: None
        super().__init__(generator, name)

    def finalize(self) -> None:
        """Its callees are linked only for the outermost kernel, not again at every depth."""
        for library in self._linking_libraries:
            self._reload_init.update(library._reload_init)
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        # Callers first, since the linker drops what nothing refers to yet.
        libraries = reversed(_callees_first(self, set()))
        first, *others = map(codegen.JITCodeLibrary._get_module_for_linking, libraries)
        whole = first.clone()
        for module in others:
            whole.link_in(module, preserve=True)
        return whole


def _callees_first(library: Any, seen: set[Any]) -> list[Any]:
    if library in seen:
        return []
    seen.add(library)
    callees = library._linking_libraries if isinstance(library, _Unassembled) else ()
    return [*(found for callee in callees for found in _callees_first(callee, seen)), library]


class _Outermost(_Library):
    is_subroutine = False
    """A subroutine's vector code is written out, so unrolling it would only slow compilation."""

    def _optimize_final_module(self) -> None:
        # Until the callees are inlined and their reference counts pruned, no loop can vectorise.
        for level, vectorises in ((1, False), (3, True)):
            tuning = llvm.create_pipeline_tuning_options(speed_level=level)
            tuning.loop_vectorization, tuning.loop_unrolling = vectorises, not self.is_subroutine
            tuning.slp_vectorization = vectorises and not self.is_subroutine
            builder = llvm.create_pass_builder(self._codegen._tm, tuning)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
            passes.run(self._final_module, builder)


class _OutermostCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        library = _Outermost(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)
        library.is_subroutine = not self.state.flags.forceinline


class _CalleeCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, _Unassembled(target.codegen(), "callee"), *others)


CALLEE: dict[str, Any] = {
    "pipeline_class": _CalleeCompiler,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
"""Numba's options for a function that Python never calls, such as the body of an overload."""


class Kernel(registry.CPUDispatcher):
    """Called from Python, it is compiled as usual. Other kernels see a twin that is a callee."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords, pipeline_class=_OutermostCompiler)

    @functools.cached_property
    def _twin(self) -> Any:
        return numba.jit(**self.targetoptions | CALLEE)(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_

    def add_overload(self, result: Any) -> None:
        # Callees that call back into Python, as `print` does, find their globals through these.
        for environment in result._find_referenced_environments():
            result.library.codegen.set_env(environment.env_name, environment)
        super().add_overload(result)
