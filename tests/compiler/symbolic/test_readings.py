"""Every reading of a random program is held against what Numba makes of it.

`--cases 100` tries a hundred times as many programs.
"""

import ctypes
import functools
import itertools
import subprocess
from fractions import Fraction
from types import SimpleNamespace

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


@functools.cache
def program_of(seed):
    source, function, graph = traced_program(seed)
    ordinary = np.random.default_rng(seed).uniform(-3, 3, (100, 2))
    states = np.vstack([ordinary, EDGES])
    p = Parameters().record[0]
    compiled = Translator(True)(function)
    ran = np.array([compiled(p, tuple(state)) for state in states])
    return SimpleNamespace(
        source=source, graph=graph, ordinary=ordinary, states=states, p=p, ran=ran
    )


@pytest.fixture
def program(case):
    """A random program's graph, and what Numba gives at ordinary states and then at the edges."""
    program = program_of(case)
    print(program.source)
    return program


def test_the_graph_in_floats_is_numba_s(program):
    np.testing.assert_allclose(program.graph.evaluate(program.states), program.ran, 1e-9, 1e-9)


def test_the_graph_in_c_is_numba_s(program, tmp_path):
    found = in_c(program.graph, program.states, tmp_path)
    np.testing.assert_allclose(found, program.ran, 1e-9, 1e-9)


def test_the_graph_over_the_reals_is_numba_s(program):
    over_reals = real(*program.graph.outputs)
    for state, expected in zip(program.ordinary[:2], program.ran, strict=False):
        inputs = dict(zip(program.graph.inputs, map(Fraction, state), strict=True))
        for found, value in zip(exact.evaluate(over_reals, inputs), expected, strict=True):
            # None leaves the value open, as for the sign of a zero.
            slack = 1e-7 * max(1, abs(value))
            assert found is None or found.low - slack <= value <= found.high + slack


@pytest.fixture
def loop_free(case):
    """The first program without loops from this seed on, since robust models refuse loops."""
    seed = case
    while any(node.operation == LOOP for node in in_order(traced_program(seed)[2].outputs)):
        seed += 1
    print(program_of(seed).source)
    return program_of(seed)


def test_the_graph_as_a_kernel_is_numba_s(loop_free):
    again = to_kernel("again", {"state": loop_free.graph.inputs}, loop_free.graph.outputs)
    found = [again(loop_free.p, tuple(state)) for state in loop_free.ordinary]
    np.testing.assert_allclose(found, loop_free.ran[: len(found)], 1e-9, 1e-9)


def test_the_enclosure_holds_what_numba_gives(loop_free):
    low, high = enclosure(loop_free.graph, loop_free.states + 0.0009, 0.001)
    assert not ((loop_free.ran < low - 1e-9) | (loop_free.ran > high + 1e-9)).any()
