"""A graph without loops as a kernel, by way of Python source that the tracer can read again."""

import functools
import hashlib
import linecache
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..kernels.jit import kernel
from ..kernels.trig import sin_cos
from .graph import CONSTANT, Node, in_order

_FORMS = {
    **{"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}"},
    **{"lt": "{} < {}", "le": "{} <= {}", "eq": "{} == {}", "isnan": "np.isnan({})"},
    **{"and": "{} & {}", "or": "{} | {}", "not": "not {}", "where": "select({}, {}, {})"},
    **{"abs": "abs({})", "min": "min({}, {})", "max": "max({}, {})", "round": "np.rint({})"},
    **{"sin": "sin_cos({})[0]", "cos": "sin_cos({})[1]", "pow": "{} ** {}"},
    **{name: f"np.{name}({{}})" for name in ("floor", "sqrt", "exp", "log", "tanh", "tan")},
    **{name: f"np.{name}({{}})" for name in ("expm1", "log1p", "log2", "log10", "sinh", "cosh")},
    **{name: f"math.{name}({{}})" for name in ("asin", "acos", "atan")},
    **{name: f"math.{name}({{}}, {{}})" for name in ("atan2", "copysign", "hypot")},
    **{"floordiv": "{} // {}", "mod": "{} % {}", "fmod": "np.fmod({}, {})"},
    **{"whole": "float(int({}))", "unspecified": "nan"},
}


@kernel
def select(test: bool, first: float, second: float) -> float:
    """Chooses by a call, since Numba takes far longer to compile a function with many branches."""
    return first if test else second


def to_kernel(
    name: str, arguments: Mapping[str, Node | Sequence[Node]], outputs: Node | Sequence[Node]
) -> Callable[..., Any]:
    """Returns a kernel that computes the outputs.

    Args:
        name: The kernel's name.
        arguments: What it takes after `p`, by name: one variable, or a sequence of them. A constant
            that has a parameter's name is read from `p`.
        outputs: One node for a number, or a sequence of them for a tuple.
    """
    texts: dict[Node, str] = {}
    for argument, given in arguments.items():
        if isinstance(given, Node):
            texts[given] = argument
        else:
            texts |= {item: f"{argument}[{at}]" for at, item in enumerate(given)}
    roots = [outputs] if isinstance(outputs, Node) else outputs
    lines = [f"def {name}(p, {', '.join(arguments)}):"]
    for node in in_order(roots, texts):
        if node.operation == CONSTANT:
            number, parameter = node.detail
            texts[node] = f"p.{parameter}" if parameter else f"({number!r})"
        else:
            texts[node] = f"value_{len(lines)}"
            form = _FORMS[node.operation].format(*map(texts.get, node.arguments))
            lines.append(f"    {texts[node]} = {form}")
    if isinstance(outputs, Node):
        lines.append(f"    return {texts[outputs]}")
    else:
        items = "".join(f"{texts[output]}, " for output in outputs)
        lines.append(f"    return ({items})")
    return _compiled(name, "\n".join(lines) + "\n")


@functools.cache
def _compiled(name: str, source: str) -> Callable[..., Any]:
    file = f"<{name} {hashlib.sha256(source.encode()).hexdigest()[:12]}>"
    # The source is in no file, and this is where the tracer and tracebacks look for it.
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    scope: dict[str, Any] = {"np": np, "math": math, "inf": math.inf, "nan": math.nan}
    scope |= {"sin_cos": sin_cos, "select": select, "__name__": __name__}
    exec(compile(source, file, "exec"), scope)
    return kernel(scope[name])
