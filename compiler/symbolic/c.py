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
_INFIX = {
    **{"and": ("&&", _LOGIC), "or": ("||", _LOGIC)},
    **{"lt": ("<", _TEST), "le": ("<=", _TEST), "eq": ("==", _TEST)},
    **{"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)},
}
_LONGEST_INLINE, _WIDTH = 60, 100
Call = tuple[Loop, tuple[Node, ...]]


def literal(number: float) -> str:
    if math.isfinite(number):
        return repr(float(number))
    return "NAN" if math.isnan(number) else "-INFINITY" if number < 0 else "INFINITY"


class _Names:
    """Identifiers that are near what the user wrote, whatever that was.

    Each ends in an underscore, which no keyword, macro or function of C or of ours does.
    """

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wish: str) -> str:
        stem = "_".join(re.findall("[a-z0-9]+", wish.lower()))[:40].rstrip("_") or "value"
        stem = f"the_{stem}" if stem[0].isdigit() else stem
        numbered = (f"{stem}_{count}_" if count > 1 else f"{stem}_" for count in range(1, 10**9))
        self._taken.add(
            name := next(candidate for candidate in numbered if candidate not in self._taken)
        )
        return name


class Writer:
    """Functions that return 0 if a loop has not ended in `most_rounds`, and what they all share."""

    def __init__(self, most_rounds: int) -> None:
        self.most_rounds = most_rounds
        self.parameters: dict[str, tuple[str, float]] = {}
        """The field of `p` and the value, by the parameter's own name."""
        self.loops: list[str] = []
        self.called: set[str] = set()
        """The names of the C functions that stand for operations."""
        self._fields = _Names()
        self._functions = dict[tuple[Loop, tuple[int, ...]], str]()

    def body(self, inputs: Mapping[Node, str], outputs: Sequence[Node], fails: Node) -> str:
        """`inputs` are C expressions. The outputs go into `out`."""
        block = _Block(self, [*outputs, fails])
        used = {node for node in block.needed if node.operation == VARIABLE}
        lines = [block.declare(node, text) for node, text in inputs.items() if node in used]
        arrays = dict.fromkeys(text.partition("[")[0] for text in inputs.values())
        read = {inputs[node].partition("[")[0] for node in used}
        lines += [f"(void){name};" for name in arrays if name not in read]
        lines += [*block.store(outputs), *block.compute([fails])]
        answer = "1" if fails is FALSE else f"!{block.text(fails, _ATOM)}"
        return _indented([*lines, f"return {answer};"], 1)

    def parameter(self, name: str, value: float) -> str:
        if name not in self.parameters:
            self.parameters[name] = self._fields.new(name), value
        return f"p.{self.parameters[name][0]}"

    def loop(self, loop: Loop, wanted: tuple[int, ...]) -> str:
        """The name of a function for these of its results."""
        if (loop, wanted) in self._functions:
            return self._functions[loop, wanted]
        slots = loop.needs(wanted)
        results = [loop.results[index] for index in wanted]
        changing = [slot for slot in slots if loop.following[slot] is not loop.variables[slot]]
        following = [loop.following[slot] for slot in changing]
        block = _Block(self, [loop.stop, *results, *following])
        arguments = [f"double {block.name(loop.variables[slot])}" for slot in slots]
        later = set(_needed(following))
        lines = [
            *block.compute([loop.stop, *(needed for needed in _needed(results) if needed in later)])
        ]
        lines += [f"if ({block.text(loop.stop)}) {{"]
        lines += [f"    {line}" for line in (*block.store(results), "return 1;")] + ["}"]
        lines += block.compute(following)
        lines += block.replace([loop.variables[slot] for slot in changing], following)
        name = f"{_Names().new(loop.function)}loop_{len(self.loops) + 1}"
        head = f"static int {name}({', '.join([*arguments, 'double *out'])})"
        repeat = f"for (long rounds = 0; rounds < {loop.rounds or self.most_rounds}; ++rounds) {{"
        parts = _indented([head], 0), "{", f"    {repeat}", _indented(lines, 2), "    }"
        self.loops.append("\n".join([*parts, "    return 0;", "}"]))
        return self._functions.setdefault((loop, wanted), name)


class _Block:
    """Both sides of a choice are computed, but a loop runs only where it is needed."""

    def __init__(self, writer: Writer, roots: Sequence[Node]) -> None:
        self._writer = writer
        self.names = _Names()
        self.needed = _needed(roots)
        nodes = self.needed
        self._texts: dict[Node, tuple[str, int]] = {}
        self._uses = collections.Counter(
            [*roots, *(argument for node in nodes for argument in _inputs(node))]
        )
        self._guards = guards_of(roots)
        self._calls: dict[Call, list[Node]] = collections.defaultdict(list)
        for node in (other for other in nodes if other.operation == LOOP):
            self._calls[node.detail[0], node.arguments].append(node)

    def name(self, node: Node) -> str:
        self._texts[node] = self.names.new(node.name or ("test" if node.is_truth else "")), _ATOM
        return self._texts[node][0]

    def declare(self, node: Node, text: str) -> str:
        return f"const {'int' if node.is_truth else 'double'} {self.name(node)} = {text};"

    def text(self, node: Node, least: int = _CHOICE) -> str:
        text, binding = self._texts[node]
        return text if binding >= least else f"({text})"

    def store(self, outputs: Sequence[Node]) -> list[str]:
        lines = list(self.compute(outputs))
        return lines + [f"out[{at}] = {self.text(output)};" for at, output in enumerate(outputs)]

    def replace(self, variables: Sequence[Node], values: Sequence[Node]) -> list[str]:
        """Each new value is worked out from the old ones, before any is replaced."""
        lines = []
        last = []
        for variable, value in zip(variables, values):
            name = self.text(variable)
            text = self.text(value)
            if value.operation == VARIABLE or not text.isidentifier():
                lines.append(f"const double {(draft := self.names.new(f'next {name}'))} = {text};")
                text = draft
            last.append(f"{name} = {text};")
        return lines + last

    def compute(self, roots: Sequence[Node]) -> Iterator[str]:
        for node in _needed(roots):
            if node in self._texts:
                continue
            if node.operation == LOOP:
                yield from self._call(self._calls[node.detail[0], node.arguments])
                continue
            self._texts[node] = text, _ = self._expression(node)
            is_worth_a_line = node.name or self._uses[node] > 1 or len(text) > _LONGEST_INLINE
            if node.arguments and is_worth_a_line:
                yield self.declare(node, text)

    def _call(self, results: list[Node]) -> Iterator[str]:
        loop, initial = results[0].detail[0], results[0].arguments
        wanted = tuple(sorted(result.detail[1] for result in results))
        arguments = [initial[slot] for slot in loop.needs(wanted)]
        guards = [
            guard
            for guard in self._guards[results[0]]
            if all(guard in self._guards[r] for r in results)
        ]
        yield from self.compute([*arguments, *guards])
        array = self.names.new(f"of {loop.function}")
        call = (
            f"!{self._writer.loop(loop, wanted)}({', '.join([*map(self.text, arguments), array])})"
        )
        yield f"double {array}[{len(wanted)}] = {{0}};"
        tests = [self.text(guard, _TEST) for guard in guards]
        yield f"if ({' && '.join([*tests, call])}) return 0;"
        for result in results:
            self._texts[result] = f"{array}[{wanted.index(result.detail[1])}]", _ATOM

    def _expression(self, node: Node) -> tuple[str, int]:
        name, arguments = node.operation, node.arguments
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
            return "{} ? {} : {}".format(
                *(self.text(argument, _TEST) for argument in arguments)
            ), _CHOICE
        sign, binding = _INFIX[name]
        first = self.text(arguments[0], binding + (binding < _SUM))
        return f"{first} {sign} {self.text(arguments[1], binding + 1)}", binding


def _inputs(node: Node) -> Sequence[Node]:
    """A loop's result may not need all of the loop's variables."""
    if node.operation != LOOP:
        return node.arguments
    return [node.arguments[slot] for slot in node.detail[0].needs([node.detail[1]])]


def _needed(roots: Sequence[Node]) -> list[Node]:
    wanted = set(roots)
    nodes = in_order(roots)
    for node in reversed(nodes):
        wanted.update(_inputs(node) if node in wanted else ())
    return [node for node in nodes if node in wanted]


def _indented(lines: Iterable[str], depth: int) -> str:
    indent = "    " * depth
    wrapper = textwrap.TextWrapper(
        _WIDTH, indent, indent + " " * 8, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, lines))
