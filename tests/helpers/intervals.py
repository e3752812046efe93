"""The graph in mpmath's interval arithmetic, as a second opinion that shares no code with ours."""

import math
import operator
import sys
from fractions import Fraction

import numpy as np
from mpmath import iv

from barrierbench.compiler.symbolic.graph import CONSTANT, in_order

# Enough to add the smallest double to the largest without rounding.
iv.prec = 2400

SPECIAL = [0.0, 1.0, 0.5, 2.0, 1.57, 1.58, math.pi, 4.0, 4.7, 104.0, 110.0, 200.0, 710.0, 746.0]
SPECIAL += [5e-324, sys.float_info.min, 1e-162, 1e154, 2.0**53, 2.0**63, sys.float_info.max]


def doubles(rng, count):
    """Finite ones, of every size."""
    kinds = [
        rng.choice(SPECIAL, count),
        rng.uniform(0, 8, count),
        10 ** rng.uniform(-3, 3.2, count),
        10 ** rng.uniform(-20, 20, count),
        10 ** rng.uniform(-323, 308, count),
    ]
    return rng.choice([-1, 1], count) * np.choose(rng.integers(len(kinds), size=count), kinds)


def interval(number):
    if isinstance(number, Fraction):
        return iv.mpf(number.numerator) / number.denominator
    return iv.mpf(float(number))


def floor(value):
    ends = [int(end) - (int(end) > end) for end in (value.a, value.b)]
    return iv.mpf(ends)


def rounded(value):
    below = floor(value + 0.5)
    is_odd_tie = value + 0.5 == below and int(below.a) % 2
    return below - 1 if is_odd_tie else below


def extreme(choose):
    return lambda x, y: iv.mpf([choose(x.a, y.a), choose(x.b, y.b)])


def exp(value):
    """mpmath needs as many bits as the result's exponent has, and so gets only a bound."""
    if abs(value).b < 1e9:
        return iv.exp(value)
    return iv.mpf(
        [
            iv.exp(min(value.a, 1e9)).a if value.a > 0 else 0,
            iv.exp(max(value.b, -1e9)).b if value.b < 0 else iv.inf,
        ]
    )


def atan2(y, x):
    """mpmath's can miss the true value by its last bit."""
    return iv.atan2(y, x) * (1 + iv.mpf([-1, 1]) * iv.mpf(2) ** -2300)


def power(base, exponent):
    return exp(exponent * iv.log(base)) if base.a > 0 else iv.mpf(0)


def equal(x, y):
    return False if x.b < y.a or y.b < x.a else True if x.a == x.b == y.a == y.b else None


NUMBERS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "lt", "le")},
    **{name: getattr(iv, name) for name in ("sin", "cos", "tan", "log", "sqrt")},
    **{"div": operator.truediv, "eq": equal, "exp": exp, "pow": power, "atan2": atan2},
    **{"floor": floor, "round": rounded, "min": extreme(min), "max": extreme(max)},
    "atan": lambda x: atan2(x, 1),
    "asin": lambda x: atan2(x, iv.sqrt(1 - x * x)),
    "acos": lambda x: atan2(iv.sqrt(1 - x * x), x),
    "tanh": lambda x: 1 - 2 / (exp(2 * x) + 1),
    "sinh": lambda x: (exp(x) - exp(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "expm1": lambda x: exp(x) - 1,
    "log1p": lambda x: iv.log(1 + x),
    "log2": lambda x: iv.log(x) / iv.log(2),
    "log10": lambda x: iv.log(x) / iv.log(10),
    "hypot": lambda x, y: iv.sqrt(x**2 + y**2),
    "floordiv": lambda x, y: floor(x / y),
    "mod": lambda x, y: x - y * floor(x / y),
    "isnan": lambda x: False,
}
DOMAINS = {
    **dict.fromkeys(("div", "floordiv", "mod"), lambda x, y: 0 not in y),
    **dict.fromkeys(("log", "log2", "log10"), lambda x: x.a > 0),
    **dict.fromkeys(("asin", "acos"), lambda x: abs(x).b <= 1),
    **dict.fromkeys(("floor", "round"), lambda x: abs(x).b < iv.inf),
    "log1p": lambda x: x.a > -1,
    "sqrt": lambda x: x.a >= 0,
    "pow": lambda x, y: x.a > 0 or (x == 0 and y.a > 0),
    "atan2": lambda y, x: 0 not in y or x.a > 0 or (y == 0 and x.b < 0),
}


def operate(name, arguments):
    """None where it is not known, or outside the domain."""
    if name in ("and", "or"):
        decisive = name == "or"
        return decisive if decisive in arguments else None if None in arguments else not decisive
    if name == "where":
        return None if arguments[0] is None else arguments[1 if arguments[0] else 2]
    if any(argument is None for argument in arguments):
        return None
    if name == "not":
        return not arguments[0]
    is_inside = name in NUMBERS and (name not in DOMAINS or DOMAINS[name](*arguments))
    return NUMBERS[name](*arguments) if is_inside else None


def evaluate(roots, values):
    """`values` holds the intervals of the variables, and gains those of all other nodes."""
    for node in in_order(roots, values):
        if node.operation == CONSTANT:
            number = node.detail[0]
            values[node] = number if isinstance(number, bool) else interval(number)
        else:
            values[node] = operate(node.operation, [values[part] for part in node.arguments])
    return [values[root] for root in roots]
