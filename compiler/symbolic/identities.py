"""Operations that over the real numbers are formulas in more basic ones.

In floating point they are not: 1.0 // 0.1 is 9, and floor(1.0 / 0.1) is 10. So the graph keeps
them, and only the proofs and the enclosures, which are about real numbers, use these formulas.
"""

from collections.abc import Callable

from .graph import Node, apply


def _exp(value: Node) -> Node:
    return apply("exp", value)


def _fmod(value: Node, divisor: Node) -> Node:
    size = abs(value) - abs(divisor) * apply("floor", abs(value) / abs(divisor))
    return apply("where", value < 0, -size, size)


IDENTITIES: dict[str, Callable[..., Node]] = {
    "floordiv": lambda a, b: apply("floor", a / b),
    "mod": lambda a, b: a - b * apply("floor", a / b),
    "fmod": _fmod,
    "hypot": lambda x, y: apply("sqrt", x * x + y * y),
    "sinh": lambda x: (_exp(x) - _exp(-x)) / 2,
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "expm1": lambda x: _exp(x) - 1,
    "log1p": lambda x: apply("log", x + 1),
    "log2": lambda x: apply("log", x) / apply("log", 2),
    "log10": lambda x: apply("log", x) / apply("log", 10),
    "tan": lambda x: apply("sin", x) / apply("cos", x),
}
