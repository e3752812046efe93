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
    """As a call, since Numba takes far longer to compile a function with many branches."""
    return first if test else second


def to_kernel(
    name: str, arguments: Mapping[str, Node | Sequence[Node]], outputs: Node | Sequence[Node]
) -> Callable[..., Any]:
    """It takes `p` and then the arguments. A constant with a name is read from `p`."""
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
    results = "".join(f"{texts[root]}, " for root in roots)
    lines.append(f"    return {texts[outputs] if isinstance(outputs, Node) else f'({results})'}")
    return _compiled(name, "\n".join(lines) + "\n")


@functools.cache
def _compiled(name: str, source: str) -> Callable[..., Any]:
    file = f"<{name} {hashlib.sha256(source.encode()).hexdigest()[:12]}>"
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    scope: dict[str, Any] = {"np": np, "math": math, "inf": math.inf, "nan": math.nan}
    scope |= {"sin_cos": sin_cos, "select": select, "__name__": __name__}
    exec(compile(source, file, "exec"), scope)
    return kernel(scope[name])
