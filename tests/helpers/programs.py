"""Random programs in the Python that a system may use, for holding each reading against Numba."""

import linecache
import math

import numpy as np

HEAD = """
def bump(values, amount):
    values[0] += amount
    return values


def program(p, state):
    x, y = state
    n, m = {integer}, p.digits
    yes, no = x > 0.25, y <= x
    a = np.array([x, y, 1.5])
    b = np.array([y, -0.5, x])
    counts = np.array([n, 2, -1])
    mask = a > 0.5
    items = [x, 2.0]
    arrays = [a, b]
"""
TAIL = """    return (
        x, y, 1.0 * n, 1.0 * m, 1.0 * yes, 1.0 * no, a[0], a[1], a[2], b[0], b[1], b[2],
        1.0 * counts[0], 1.0 * counts[1], 1.0 * np.sum(mask), items[0], items[1], arrays[0][1],
    )
"""
OUTPUTS = 18

# Each kind of expression, as forms whose fields are expressions again. The first form is a leaf.
# Beside the state stand only numbers that floats hold exactly, so that it seldom meets a tie.
FORMS = {
    "float": [
        "{leaf}",
        *("({float} + {number})", "({number} - {float})", "({float} * {number})", "-{float}"),
        *("({number} / (2.0 + abs({float})))", "({float} // 0.75)", "({float} % -1.25)"),
        *("(state[0] // p.dt)", "(state[1] % p.dt)", "({float} ** 2)", "({float} ** 3)"),
        *("((1.0 + abs({float})) ** -2)", "(abs({float}) ** 0.5)", "(2.0 ** min({integer}, 3))"),
        *("min({float}, {number})", "max({number}, {float})", "np.minimum({float}, {float})"),
        *("({float} if {truth} else {number})", "math.copysign({float}, {number})"),
        *("np.floor({float})", "np.rint({float})", "np.ceil({float})", "np.trunc({float})"),
        *("np.sign({float})", "math.hypot({float}, {number})", "np.fmod({float}, 0.75)"),
        *("math.sin({number})", "math.tanh({float})", "math.atan2({float}, {number})"),
        *("math.expm1(-abs({float}))", "math.log1p(abs({float}))", "np.log2(1.0 + abs({float}))"),
        *("{array}[{index}]", "{array}.sum()", "np.max({array})", "min({array})", "sum(items)"),
        *("items[{integer} % 2]", "({truth} and {float})", "({float} or 1.5)", "{parameters}"),
        *("float(1 * {number})", "np.dot(a, b)"),
    ],
    "integer": [
        "{whole_leaf}",
        *("({integer} + {integer})", "({integer} - {truth})", "({integer} * {small})"),
        *("-{integer}", "({integer} // {small})", "({integer} % {small})", "abs({integer})"),
        *("int({bounded})", "round({bounded})", "math.floor({bounded})", "math.ceil({bounded})"),
        *("({truth} + {truth})", "({integer} ** 2)", "(2 ** ({integer} % 4))", "np.sum({mask})"),
        *("min({integer}, {integer})", "({integer} if {truth} else {truth})", "counts[{index}]"),
        *("int({parameters})", "round({parameters})", "np.sign({integer})", "counts.sum()"),
    ],
    "truth": [
        "{truth_leaf}",
        *("({number} < {number})", "({float} >= {number})", "({integer} == {integer})"),
        *("({truth} and {truth})", "({truth} or {truth})", "(not {number})", "({truth} & {truth})"),
        *("({number} < {float} <= {number})", "np.any({mask})", "{mask}[{index}]"),
        *("({parameters} > 0.3)", "bool({integer})", "(~({float} > 0.5))"),
    ],
    "array": [
        "{array_leaf}",
        *("({array} + {array})", "({array} * {number})", "({array} // 0.75)", "np.abs({array})"),
        *("np.array([{float}, {number}, {number}])", "{array}.copy()", "({mask} * {array})"),
        *("np.where({mask}, {array}, {float})", "np.clip({array}, -1.0, 2.0)", "(counts / 2)"),
        *("np.array([2.0 * value for value in {array}])", "np.asarray({array})", "{array}[:]"),
        *("(a if {truth} else b)", "(counts % 2 + {array})", "np.full(3, {float})"),
    ],
    "mask": ["mask", "({array} > {number})", "({mask} | {mask})", "(~{mask})", "({mask} & {mask})"],
    "parameters": [
        "{parameter_leaf}",
        *("({parameters} / p.dt)", "({parameters} * {small})", "({parameters} // p.dt)"),
        *("({parameters} % p.dt)", "({parameters} - p.dt)", "({parameters} + p.reaction)"),
        *("np.floor({parameters})", "(p.dt ** {small})"),
    ],
    "number": ["{float}", "{float}", "{integer}", "{truth}"],
    "bounded": ["min(max({float}, -9.0), 9.0)"],
    "index": ["0", "2", "-1", "{integer} % 3"],
}
LEAVES = {
    "leaf": ["x", "y", "x", "y", "state[0]", "0.5", "-1.25", "0.0"],
    "whole_leaf": ["n", "m", "n", "0", "3", "-2"],
    "truth_leaf": ["yes", "no", "(x < y)", "True"],
    "array_leaf": ["a", "b"],
    "parameter_leaf": ["p.dt", "p.reaction", "0.7"],
    "small": ["2", "3", "-3"],
}
STATEMENTS = [
    *("x = {bounded}", "y = {bounded}", "n = {integer} % 7 - 3", "m = {integer} % 5"),
    *("yes = {truth}", "no = {truth}", "x, y = y, x", "mask = {mask}", "y += 0.25 * {truth}"),
    *("a = np.clip({array}, -9.0, 9.0)", "b = a", "b = b.copy()", "a, b = b, a", "b = a[:]"),
    *("a[0] = {bounded}", "b[1] = {integer} % 4", "a[-1] += {bounded}", "b *= 0.5", "a //= 0.75"),
    *("a[1:] = b[:-1]", "counts[1] = {integer} % 9", "counts += 1", "mask[0] = {truth}"),
    *("items[1] = {bounded}", "items = [{bounded}, {integer} % 3]", "arrays = [b, a]"),
    *("arrays[0][1] = {bounded}", "bump(a, {bounded})", "b = bump(b, 0.5)", "a[:2] = {bounded}"),
    "for at, value in enumerate(a[:2]):\n    b[at + 1] += 0.5 * value",
]
# The tracer may refuse these, and must not read them wrongly.
DOUBTFUL = [
    *("counts[0] = {bounded}", "x = 1.0 * 2 ** -m", "y = 1.0 * np.sum({mask} + {mask})"),
    *("a = ({mask} + {mask}) * 2.0", "a[1:] += a[:-1]", "np.sqrt(np.abs(b), a)"),
    "mask = ~({mask} * {mask})",
    *("x = np.round(y, 1)", "a = (a + 1.0) * bump(a, 1.0)", "y = 1.0 * np.fmod(n, 2)"),
    "a = 1.0 * np.clip(counts, -0.5, 1.5)",
]
BLOCKS = [
    *("if {truth}:", "if {truth}:", "for _ in range(2):", "for _ in range(34):"),
    "for _ in range({integer} % 3):",
]


class Writer:
    def __init__(self, rng):
        self.rng, self.depth = rng, 0

    def __getitem__(self, kind):
        if kind in LEAVES:
            return self.rng.choice(LEAVES[kind])
        is_leaf = self.rng.random() < self.depth / 4
        return self.filled(FORMS[kind][0] if is_leaf else self.rng.choice(FORMS[kind]))

    def filled(self, form):
        self.depth += 1
        text = form.format_map(self)
        self.depth -= 1
        return text

    def block(self, count, depth=0):
        lines = []
        for _ in range(count):
            chance = self.rng.random()
            if chance < 0.25 and depth < 2:
                head = self.filled(self.rng.choice(BLOCKS[: 3 if depth else None]))
                lines += [head, *self.indented(depth)]
                if head.startswith("if") and chance < 0.12:
                    lines += ["else:", *self.indented(depth)]
                elif chance < 0.06:
                    lines += [f"    if {self['truth']}:", "        break"]
            else:
                forms = DOUBTFUL if chance > 0.99 else STATEMENTS
                lines += self.filled(self.rng.choice(forms)).splitlines()
        return lines

    def indented(self, depth):
        return [f"    {line}" for line in self.block(self.rng.integers(1, 4), depth + 1)]


def executed(source, **names):
    """What the source defines. The tracer finds the text as it finds that of a notebook's cell."""
    file = f"<generated {hash(source)}>"
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    scope = {"np": np, "math": math, "__name__": __name__} | names
    exec(compile(source, file, "exec"), scope)
    return scope


def random_program(seed):
    """The source, and the function."""
    writer = Writer(np.random.default_rng(seed))
    body = "".join(f"    {line}\n" for line in writer.block(9))
    source = HEAD.format(integer="int(2 * y)") + body + TAIL
    return source, executed(source)["program"]
