"""Every reading of a random program is held against what Numba makes of it.

`--cases 100` tries a hundred times as many programs.
"""

import ctypes
import itertools
import subprocess
from fractions import Fraction

import numpy as np
import pytest
from barriers import Cart
from programs import OUTPUTS, random_program

from barrierbench.bench.export.c import operations_in_c
from barrierbench.compiler.symbolic import exact, floats
from barrierbench.compiler.symbolic.affine import Arithmetic, Form
from barrierbench.compiler.symbolic.c import Writer
from barrierbench.compiler.symbolic.graph import LOOP, ONE, ZERO, as_node, in_order, variable
from barrierbench.compiler.symbolic.python import to_kernel
from barrierbench.compiler.symbolic.reals import real
from barrierbench.compiler.tracer.source import TraceError
from barrierbench.envs.compiled.translation import Translator
from barrierbench.envs.tracing.traced import Traced

CASES = 8
EDGES = np.array(list(itertools.product((-1.0, -0.0, 0.0, 0.25, 0.3, 0.5, 1.0, 1.5), repeat=2)))


class Parameters(Cart):
    reaction: float = 0.3
    digits: int = 1


def traced_program(seed):
    """The first one from this seed on that the tracer accepts."""
    traced = Traced(Parameters())
    for attempt in range(10):
        source, function = random_program([seed, attempt])
        try:
            return source, function, traced.trace(function, traced.state)
        except TraceError as error:
            assert ", line " in str(error)
    pytest.fail("ten programs in a row were refused")


def in_c(graph, states, folder):
    writer = Writer(100)
    inputs = {node: f"state[{at}]" for at, node in enumerate(graph.inputs)}
    body = writer.body(inputs, graph.outputs, graph.raises)
    fields = "".join(f"double {field};" for field, _ in writer.parameters.values())
    values = "".join(f"{value!r}," for _, value in writer.parameters.values())
    parts = ["#include <math.h>", operations_in_c(writer)]
    parts += [f"static const struct {{ {fields} int last; }} p = {{ {values} 0 }};", *writer.loops]
    parts += [f"int program(const double *state, double *out) {{\n{body}\n}}"]
    (folder / "program.c").write_text("\n".join(parts))
    command = ["cc", "-std=c99", "-shared", "-fPIC", "program.c", "-lm", "-o", "program.so"]
    subprocess.run(command, cwd=folder, check=True)
    program, found = ctypes.CDLL(folder / "program.so").program, np.empty((len(states), OUTPUTS))
    for state, row in zip(states, found, strict=True):
        assert program(state.ctypes, row.ctypes)
    return found


def enclosure(graph, centres, radius):
    """The lower and the upper ends of each output, over a box around each centre."""
    arithmetic = Arithmetic(graph.inputs, [{node: as_node(radius)} for node in graph.inputs])
    middles = [variable("centre", at) for at in range(2)]
    forms = {
        node: Form(middle, {node: ONE}, ZERO, abs(middle) + radius)
        for node, middle in zip(graph.inputs, middles, strict=True)
    }
    ends = [
        end for form in arithmetic.evaluate(graph.outputs, forms) for end in arithmetic.ends(form)
    ]
    values = floats.evaluate(ends, dict(zip(middles, centres.T, strict=True)))
    table = np.column_stack([np.broadcast_to(value, len(centres)) for value in values])
    return table[:, ::2], table[:, 1::2]


def test_every_reading_of_a_random_program_is_numba_s(case, tmp_path):
    source, function, graph = traced_program(case)
    print(source)
    ordinary = np.random.default_rng(case).uniform(-3, 3, (100, 2))
    states, p = np.vstack([ordinary, EDGES]), Parameters().record[0]
    compiled = Translator(True)(function)
    ran = np.array([compiled(p, tuple(state)) for state in states])

    np.testing.assert_allclose(graph.evaluate(states), ran, 1e-9, 1e-9, err_msg="floats")
    np.testing.assert_allclose(in_c(graph, states, tmp_path), ran, 1e-9, 1e-9, err_msg="C")

    over_reals = real(*graph.outputs)
    for state, expected in zip(ordinary[:2], ran, strict=False):
        inputs = dict(zip(graph.inputs, map(Fraction, state), strict=True))
        for found, value in zip(exact.evaluate(over_reals, inputs), expected, strict=True):
            # None leaves the value open, as for the sign of a zero.
            slack = 1e-7 * max(1, abs(value))
            assert found is None or found.low - slack <= value <= found.high + slack, "reals"

    # Robust models refuse loops.
    if not any(node.operation == LOOP for node in in_order(graph.outputs)):
        again = to_kernel("again", {"state": graph.inputs}, graph.outputs)
        found = [again(p, tuple(state)) for state in ordinary]
        np.testing.assert_allclose(found, ran[: len(ordinary)], 1e-9, 1e-9, err_msg="kernel")
        low, high = enclosure(graph, states + 0.0009, 0.001)
        assert not ((ran < low - 1e-9) | (ran > high + 1e-9)).any(), "enclosure"
