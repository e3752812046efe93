"""All that we use of Numba's internals. Importing it fails for a Numba that it was not tested on.

Kernels then take the plain route, `numba.jit`, and give the same results. This file saves time:

- Numba would optimise and assemble a function again in each of its callers, which is most of the
  time to compile. Here a function that kernels call gets no machine code of its own.
- Numba counts references to arrays atomically, which is up to a fifth of a call of `bf-optimal`.
  A kernel holds Python's lock and shares no count with another thread, so plain counts will do.
- Numba has no public way to plug in a cache, and its own is not safe for us: see cache.py.
"""

import copy
import functools
import pickle
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import caching, codegen, compiler, registry, serialize
from numba.core.typing.templates import builtin_registry

OLDEST, NEWEST = (0, 62), (0, 68)
if not OLDEST <= numba.version_info.short <= NEWEST:
    raise ImportError(f"not tested on Numba {numba.__version__}")

_COUNTERS = "NRT_incref", "NRT_decref"
_PLAIN_COUNTERS = """
declare void @NRT_MemInfo_call_dtor(ptr)

define void @NRT_incref(ptr %owner) {
  %unowned = icmp eq ptr %owner, null
  br i1 %unowned, label %done, label %count
count:
  %before = load i64, ptr %owner
  %after = add i64 %before, 1
  store i64 %after, ptr %owner
  br label %done
done:
  ret void
}

define void @NRT_decref(ptr %owner) {
  %unowned = icmp eq ptr %owner, null
  br i1 %unowned, label %done, label %count
count:
  %before = load i64, ptr %owner
  %after = sub i64 %before, 1
  store i64 %after, ptr %owner
  %unused = icmp eq i64 %after, 0
  br i1 %unused, label %free, label %done
free:
  call void @NRT_MemInfo_call_dtor(ptr %owner)
  br label %done
done:
  ret void
}
"""


def overloads(function: Any) -> tuple[Any, ...]:
    kinds = (kind for target, kind in builtin_registry.globals if target is function)
    return tuple(getattr(t, "_overload_func", None) for kind in kinds for t in kind.templates)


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
        for library in self._linking_libraries if hasattr(self, "_reload_init") else ():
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
        # Numba numbers its symbols from 1 in every process, so callees that two processes cached
        # can share a name. Kept private, one system's search cannot be linked to another's barrier.
        module = self._final_module
        for function in module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and function.name not in _COUNTERS:
                function.linkage = llvm.Linkage.internal
        # Until the callees are inlined and their reference counts pruned, no loop can vectorise.
        self._run_passes(level=1, vectorises=False)
        # A user's helper with `parallel=True` has threads, and so needs Numba's own counters.
        if not any(function.name == "numba_parallel_for" for function in module.functions):
            self._use_plain_counters()
        self._run_passes(level=3, vectorises=True)

    def _use_plain_counters(self) -> None:
        """Only after the pruning, which looks for calls to Numba's."""
        module, counters = self._final_module, llvm.parse_assembly(_PLAIN_COUNTERS)
        counters.triple, counters.data_layout = module.triple, module.data_layout
        module.link_in(counters)
        for name in _COUNTERS:
            module.get_function(name).linkage = llvm.Linkage.internal

    def _run_passes(self, level: int, vectorises: bool) -> None:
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


class _Cache(caching.NullCache):
    def __init__(self, kernel: Any, files: Any) -> None:
        self._kernel, self._files = kernel, files

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        file = self._file(sig, target_context)
        if payload := file.read():
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        # Numba is about to name its symbols after this, so no other cached code has their names.
        self._kernel.py_func.__qualname__ = file.name
        return None

    def save_overload(self, sig: Any, result: Any) -> None:
        # Other code holds addresses that are good in this process only.
        if not (result.lifted or result.library.has_dynamic_globals):
            self._file(sig, result.target_context).write(serialize.dumps(result._reduce()))

    def _file(self, sig: Any, target_context: Any) -> Any:
        return self._files(self._kernel, str(sig), target_context.codegen().magic_tuple())


class Kernel(registry.CPUDispatcher):
    """Called from Python, it is compiled as usual. Other kernels see a twin that is a callee."""

    def __init__(self, function: Any, options: dict[str, Any], files: Any) -> None:
        options = options | {"no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_OutermostCompiler)
        self._cache = _Cache(self, files)

    def __reduce__(self) -> Any:
        """For a user's class that cloudpickle sends by value, with the kernels that it names."""
        return type(self), (self.py_func, self.targetoptions, self._cache._files)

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
