"""All that we use of Numba's internals. Importing it fails for a Numba that it was not tested on.

Kernels then take the plain route, `numba.jit`, and give the same results. This file saves time:

- Numba would optimise and assemble a function again in each of its callers, which is most of the
  time to compile. Here a function that kernels call gets no machine code of its own.
- Numba has no public way to plug in a cache, and its own is not safe for us: see cache.py.

It also adds the check of powers.py, which the plain route lacks.
"""

import contextlib
import copy
import functools
import operator
import pickle
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, codegen, compiler, errors, ir, registry, rewrites, serialize
from numba.core.typing.templates import builtin_registry

from .powers import CHECKS_POWERS, check_power

OLDEST, NEWEST = (0, 62), (0, 68)
if not OLDEST <= numba.version_info.short <= NEWEST:
    raise ImportError(f"not tested on Numba {numba.__version__}")

_COUNTERS = "NRT_incref", "NRT_decref"


def overloads(function: Any) -> tuple[Any, ...]:
    """Returns what `numba.extending.overload` has registered for the function."""
    found = []
    for target, kind in builtin_registry.globals:
        if target is function:
            found += [getattr(template, "_overload_func", None) for template in kind.templates]
    return tuple(found)


def attribute_overloads(names: tuple[str, ...]) -> list[Any]:
    """Returns what `overload_method` and its like have registered under these names."""
    named = (kind for kind in builtin_registry.attributes if getattr(kind, "_attr", "") in names)
    return [kind._overload_func for kind in named]


@rewrites.register_rewrite("before-inference")
class _CheckPowers(rewrites.Rewrite):
    """Puts a call of `check_power` before each power in a user's function."""

    def __init__(self, state: Any) -> None:
        self._checked: set[int] = set()

    def match(self, func_ir: Any, block: Any, typemap: Any, calltypes: Any) -> bool:
        self._function = func_ir
        self._block = block
        return CHECKS_POWERS in func_ir.func_id.func.__globals__ and id(block) not in self._checked

    def apply(self) -> Any:
        block = self._block.copy()
        block.body = []
        for statement in self._block.body:
            operands = self._operands(getattr(statement, "value", None))
            if operands:
                block.body += self._check(operands, statement.loc)
            block.body.append(statement)
        self._checked.add(id(block))
        return block

    def _operands(self, value: Any) -> list[Any]:
        """Returns the base and the exponent if the value is a power, and else an empty list."""
        kind = value.op if isinstance(value, ir.Expr) else None
        if kind in ("binop", "inplace_binop") and value.fn in (operator.pow, operator.ipow):
            return [value.lhs, value.rhs]
        if kind == "call" and len(value.args) == 2:
            with contextlib.suppress(errors.ConstantInferenceError):
                callee = self._function.infer_constant(value.func)
                return list(value.args) if callee is pow or callee is np.power else []
        return []

    def _check(self, operands: list[Any], place: Any) -> list[Any]:
        """Returns the statements of Numba's IR that call `check_power` on these operands."""
        text = (
            f"{place.filename}, line {place.line}: an integer to a negative power would be 0. "
            "Write the base as a float, as in 10.0 ** -digits"
        )
        check, message, unused = (self._block.scope.redefine("$power", place) for _ in range(3))
        return [
            ir.Assign(ir.Global("check_power", check_power, place), check, place),
            ir.Assign(ir.Const(text, place), message, place),
            ir.Assign(ir.Expr.call(check, [*operands, message], (), place), unused, place),
        ]


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Skips the passes on each single function, since the outermost kernel's see them all."""
        module.data_layout = self._codegen._data_layout


class _Unassembled(_Library):
    """The code of a callee, which stays LLVM's IR until it is linked into its caller."""

    def __init__(self, generator: Any, name: str) -> None:
        generator = copy.copy(generator)
        generator.set_env = lambda *_: None
        super().__init__(generator, name)

    def finalize(self) -> None:
        """Links nothing: callees are linked once for the outermost kernel, not at every depth."""
        if hasattr(self, "_reload_init"):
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
    """Returns the library and all that it calls, each once and after its own callees."""
    if library in seen:
        return []
    seen.add(library)
    found = []
    if isinstance(library, _Unassembled):
        for callee in library._linking_libraries:
            found += _callees_first(callee, seen)
    return [*found, library]


class _Outermost(_Library):
    """The code of a kernel that Python calls, which is optimised together with its callees."""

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
        self._run_passes(level=3, vectorises=True)

    def _run_passes(self, level: int, vectorises: bool) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=level)
        tuning.loop_vectorization = vectorises
        tuning.loop_unrolling = not self.is_subroutine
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
        self._kernel = kernel
        self._files = files

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        file = self._file(sig, target_context)
        payload = file.read()
        if payload:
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
        """Lets cloudpickle send a user's class by value, with the kernels that it names."""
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
