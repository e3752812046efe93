"""A graph of polynomials and choices as SMT-LIB."""

import re
from collections.abc import Sequence
from fractions import Fraction

from .graph import CONSTANT, VARIABLE, Node, in_order

_FORMS = {
    **{"add": "(+ {0} {1})", "sub": "(- {0} {1})", "mul": "(* {0} {1})", "div": "(/ {0} {1})"},
    **{"neg": "(- {0})", "abs": "(ite (< {0} 0.0) (- {0}) {0})", "where": "(ite {0} {1} {2})"},
    **{"min": "(ite (< {1} {0}) {1} {0})", "max": "(ite (< {0} {1}) {1} {0})"},
    **{"lt": "(< {0} {1})", "le": "(<= {0} {1})", "eq": "(= {0} {1})"},
    **{"and": "(and {0} {1})", "or": "(or {0} {1})", "not": "(not {0})"},
}


def script(
    assertions: Sequence[tuple[str, Node]], also: Sequence[Node]
) -> tuple[str, dict[str, Node]]:
    """Returns the script's text, and its variables by their symbols.

    Args:
        assertions: Pairs of a comment and a truth value.
        also: Nodes to declare even if no assertion uses them.
    """
    symbols: dict[Node, str] = {}
    lines = ["(set-logic QF_NRA)"]
    variables = {}
    for node in in_order([*also, *(assertion for _, assertion in assertions)]):
        if node.operation == CONSTANT:
            symbols[node] = _literal(node.detail[0])
            continue
        word = re.sub(r"[^A-Za-z0-9]+", "_", node.name).strip("_0123456789") or node.operation
        symbol = f"{word}.{len(lines)}"
        symbols[node] = symbol
        if node.operation == VARIABLE:
            lines.append(f"(declare-const {symbol} Real)")
            variables[symbol] = node
        else:
            arguments = [symbols[argument] for argument in node.arguments]
            form = _FORMS[node.operation].format(*arguments)
            sort = "Bool" if node.is_truth else "Real"
            lines.append(f"(define-fun {symbol} () {sort} {form})")
    lines += [f"(assert {symbols[node]}) ; {comment}" for comment, node in assertions]
    return "\n".join(lines) + "\n", variables


def _literal(value: bool | float | Fraction) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    number = Fraction(repr(value)) if isinstance(value, float) else value
    text = f"{abs(number.numerator)}.0"
    if number.denominator != 1:
        text = f"(/ {text} {number.denominator}.0)"
    return f"(- {text})" if number < 0 else text
