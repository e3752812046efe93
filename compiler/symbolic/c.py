"""The graph as C99: a statement for each value that has a name in the source, or is used twice."""

import collections
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

from .graph import CONSTANT, FALSE, LOOP, UNSPECIFIED, VARIABLE, Loop, Node, guards_of, in_order

_FUNCTIONS = {
    **{name: name for name in ("floor", "sqrt", "pow", "exp", "log", "tanh", "copysign", "isnan")},
    **{name: name for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: name for name in ("expm1", "log1p", "log2", "log10", "sinh", "cosh", "hypot", "fmod")},
    **{"floordiv": "floor_quotient", "mod": "floor_remainder", "whole": "as_int64"},
    **{"abs": "fabs", "round": "rint", "min": "lesser", "max": "greater"},
}
_CHOICE, _LOGIC, _TEST, _SUM, _PRODUCT, _PREFIX, _ATOM = range(7)
"""How tightly an expression binds, from the loosest to the tightest."""
_INFIX = {
    **{"and": ("&&", _LOGIC), "or": ("||", _LOGIC)},
    **{"lt": ("<", _TEST), "le": ("<=", _TEST), "eq": ("==", _TEST)},
    **{"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)},
}
_LONGEST_INLINE = 60
_WIDTH = 100
Call = tuple[Loop, tuple[Node, ...]]
"""A loop, and the first values of its variables."""


def literal(number: float) -> str:
    """Returns the number as C, with all its digits."""
    if math.isnan(number):
        return "NAN"
    if math.isinf(number):
        return "-INFINITY" if number < 0 else "INFINITY"
    return repr(float(number))


class _Names:
    """Makes identifiers that are near what the user wrote, whatever that was.

    Each ends in an underscore, which no keyword, macro or function of C or of ours does.
    """

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wish: str) -> str:
        words = re.findall("[a-z0-9]+", wish.lower())
        stem = "_".join(words)[:40].rstrip("_") or "value"
        if stem[0].isdigit():
            stem = f"the_{stem}"
        name = f"{stem}_"
        count = 1
        while name in self._taken:
            count += 1
            name = f"{stem}_{count}_"
        self._taken.add(name)
        return name


class Writer:
    """Writes the bodies of C functions, and collects the parameters and loops that they share.

    A function returns 0 if a loop has not ended in `most_rounds`, or if its source would raise.
    """

    def __init__(self, most_rounds: int) -> None:
        self.most_rounds = most_rounds
        self.parameters: dict[str, tuple[str, float]] = {}
        """The field of `p` and the value, by the parameter's own name."""
        self.loops: list[str] = []
        """The C function of each loop."""
        self.called: set[str] = set()
        """The names of the C functions that stand for operations."""
        self._fields = _Names()
        self._functions: dict[tuple[Loop, tuple[int, ...]], str] = {}

    def body(self, inputs: Mapping[Node, str], outputs: Sequence[Node], fails: Node) -> str:
        """Returns the body of a function that stores the outputs in the array `out`.

        Args:
            inputs: The C expression for each variable, such as `state[0]`.
            outputs: What to compute.
            fails: The condition under which the function returns 0.
        """
        block = _Block(self, [*outputs, fails])
        used = {node for node in block.needed if node.operation == VARIABLE}
        lines = [block.declare(node, text) for node, text in inputs.items() if node in used]
        # A compiler warns of an argument that is never read, unless it is cast to void.
        arrays = dict.fromkeys(text.partition("[")[0] for text in inputs.values())
        read = {inputs[node].partition("[")[0] for node in used}
        lines += [f"(void){name};" for name in arrays if name not in read]
        lines += [*block.store(outputs), *block.compute([fails])]
        answer = "1" if fails is FALSE else f"!{block.text(fails, _ATOM)}"
        return _indented([*lines, f"return {answer};"], 1)

    def parameter(self, name: str, value: float) -> str:
        """Returns the C expression that reads a parameter, and notes its value."""
        if name not in self.parameters:
            self.parameters[name] = self._fields.new(name), value
        return f"p.{self.parameters[name][0]}"

    def loop(self, loop: Loop, wanted: tuple[int, ...]) -> str:
        """Returns the name of a function for these of the loop's results. It is written once."""
        if (loop, wanted) not in self._functions:
            arguments, statements = self._round(loop, wanted)
            # Loops within this one have been written by now, and so come before it.
            name = f"{_Names().new(loop.function)}loop_{len(self.loops) + 1}"
            most_rounds = loop.rounds or self.most_rounds
            lines = [
                _indented([f"static int {name}({', '.join([*arguments, 'double *out'])})"], 0),
                "{",
                f"    for (long rounds = 0; rounds < {most_rounds}; ++rounds) {{",
                _indented(statements, 2),
                "    }",
                "    return 0;",
                "}",
            ]
            self.loops.append("\n".join(lines))
            self._functions[loop, wanted] = name
        return self._functions[loop, wanted]

    def _round(self, loop: Loop, wanted: tuple[int, ...]) -> tuple[list[str], list[str]]:
        """Returns the declarations of a loop's variables, and the statements of one round."""
        slots = loop.needs(wanted)
        results = [loop.results[index] for index in wanted]
        changing = [slot for slot in slots if loop.following[slot] is not loop.variables[slot]]
        following = [loop.following[slot] for slot in changing]
        block = _Block(self, [loop.stop, *results, *following])
        arguments = [f"double {block.name(loop.variables[slot])}" for slot in slots]

        # What both the results and the next round need must be declared before the `if`.
        for_next_round = set(_needed(following))
        shared = [node for node in _needed(results) if node in for_next_round]
        lines = list(block.compute([loop.stop, *shared]))
        lines.append(f"if ({block.text(loop.stop)}) {{")
        lines += [f"    {line}" for line in (*block.store(results), "return 1;")]
        lines.append("}")
        lines += block.compute(following)
        lines += block.replace([loop.variables[slot] for slot in changing], following)
        return arguments, lines


class _Block:
    """Writes the statements of one function, and remembers the C text of each node.

    Both sides of a choice are computed, but a loop runs only where it is needed.
    """

    def __init__(self, writer: Writer, roots: Sequence[Node]) -> None:
        self._writer = writer
        self.names = _Names()
        self.needed = _needed(roots)
        self._texts: dict[Node, tuple[str, int]] = {}
        """Each node's C expression, and how tightly that binds."""
        self._guards = guards_of(roots)
        self._uses = collections.Counter(roots)
        self._calls: dict[Call, list[Node]] = collections.defaultdict(list)
        """The results that are wanted of each run of a loop."""
        for node in self.needed:
            self._uses.update(_inputs(node))
            if node.operation == LOOP:
                self._calls[node.detail[0], node.arguments].append(node)

    def name(self, node: Node) -> str:
        """Gives the node an identifier, which stands for it from now on."""
        default = "test" if node.is_truth else "value"
        name = self.names.new(node.name or default)
        self._texts[node] = name, _ATOM
        return name

    def declare(self, node: Node, text: str) -> str:
        return f"const {'int' if node.is_truth else 'double'} {self.name(node)} = {text};"

    def text(self, node: Node, least: int = _CHOICE) -> str:
        """Returns the node's expression, in brackets if it binds less tightly than `least`."""
        text, binding = self._texts[node]
        return text if binding >= least else f"({text})"

    def store(self, outputs: Sequence[Node]) -> list[str]:
        """Returns the statements that compute the outputs and put them into `out`."""
        lines = list(self.compute(outputs))
        return lines + [f"out[{at}] = {self.text(output)};" for at, output in enumerate(outputs)]

    def replace(self, variables: Sequence[Node], values: Sequence[Node]) -> list[str]:
        """Returns the statements that give all variables new values, each from the old ones."""
        declarations = []
        assignments = []
        for variable, value in zip(variables, values):
            name = self.text(variable)
            text = self.text(value)
            if value.operation == VARIABLE or not text.isidentifier():
                temporary = self.names.new(f"next {name}")
                declarations.append(f"const double {temporary} = {text};")
                text = temporary
            assignments.append(f"{name} = {text};")
        return declarations + assignments

    def compute(self, roots: Sequence[Node]) -> Iterator[str]:
        """Yields the statements after which every root has a `text`."""
        for node in _needed(roots):
            if node in self._texts:
                continue
            if node.operation == LOOP:
                yield from self._call(self._calls[node.detail[0], node.arguments])
                continue
            text, binding = self._expression(node)
            self._texts[node] = text, binding
            is_worth_a_line = node.name or self._uses[node] > 1 or len(text) > _LONGEST_INLINE
            if node.arguments and is_worth_a_line:
                yield self.declare(node, text)

    def _call(self, results: list[Node]) -> Iterator[str]:
        """Yields the statements that run a loop once for all these results."""
        loop = results[0].detail[0]
        initial = results[0].arguments
        wanted = tuple(sorted(result.detail[1] for result in results))
        arguments = [initial[slot] for slot in loop.needs(wanted)]
        # The loop might never end where the source does not reach it, so it runs behind its guards.
        guards = [
            guard
            for guard in self._guards[results[0]]
            if all(guard in self._guards[result] for result in results)
        ]
        yield from self.compute([*arguments, *guards])

        array = self.names.new(f"of {loop.function}")
        function = self._writer.loop(loop, wanted)
        fails = f"!{function}({', '.join([*map(self.text, arguments), array])})"
        tests = [self.text(guard, _TEST) for guard in guards]
        yield f"double {array}[{len(wanted)}] = {{0}};"
        yield f"if ({' && '.join([*tests, fails])}) return 0;"
        for result in results:
            self._texts[result] = f"{array}[{wanted.index(result.detail[1])}]", _ATOM

    def _expression(self, node: Node) -> tuple[str, int]:
        """Returns the node's C expression, and how tightly that binds."""
        name = node.operation
        arguments = node.arguments
        if name == CONSTANT:
            number, parameter = node.detail
            if parameter:
                return self._writer.parameter(parameter, number), _ATOM
            text = str(int(number)) if node.is_truth else literal(number)
            return text, _PREFIX if text.startswith("-") else _ATOM
        if node is UNSPECIFIED:
            return "NAN", _ATOM
        if name in _FUNCTIONS:
            self._writer.called.add(_FUNCTIONS[name])
            return f"{_FUNCTIONS[name]}({', '.join(map(self.text, arguments))})", _ATOM
        if name in ("neg", "not"):
            return ("-" if name == "neg" else "!") + self.text(arguments[0], _ATOM), _PREFIX
        if name == "where":
            test, if_true, if_false = (self.text(argument, _TEST) for argument in arguments)
            return f"{test} ? {if_true} : {if_false}", _CHOICE
        sign, binding = _INFIX[name]
        # Arithmetic chains to the left without brackets. Compilers warn of logic that does.
        left = self.text(arguments[0], binding if binding >= _SUM else binding + 1)
        right = self.text(arguments[1], binding + 1)
        return f"{left} {sign} {right}", binding


def _inputs(node: Node) -> Sequence[Node]:
    """Returns the arguments that the node needs. A loop's result may not need them all."""
    if node.operation != LOOP:
        return node.arguments
    return [node.arguments[slot] for slot in node.detail[0].needs([node.detail[1]])]


def _needed(roots: Sequence[Node]) -> list[Node]:
    """Returns the roots and all that they need, with every node after its inputs."""
    wanted = set(roots)
    nodes = in_order(roots)
    for node in reversed(nodes):
        if node in wanted:
            wanted.update(_inputs(node))
    return [node for node in nodes if node in wanted]


def _indented(lines: Iterable[str], depth: int) -> str:
    indent = "    " * depth
    wrapper = textwrap.TextWrapper(
        _WIDTH, indent, indent + " " * 8, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, lines))
