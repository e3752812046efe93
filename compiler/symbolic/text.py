"""A small graph as a formula for people."""

from .graph import CONSTANT, VARIABLE, Node

_INFIX = {
    **{"or": ("or", 1), "and": ("and", 2), "lt": ("<", 4), "le": ("<=", 4), "eq": ("==", 4)},
    **{"add": ("+", 5), "sub": ("-", 5), "mul": ("*", 6), "div": ("/", 6)},
}
_PREFIX = {"not": ("not ", 3), "neg": ("-", 7)}


def formula(node: Node, outer: int = 0) -> str:
    """Returns the node as text. `outer` says how tightly the operation around it binds."""
    if node.operation == CONSTANT:
        number, parameter = node.detail
        if parameter:
            return parameter
        return str(number) if node.is_truth else f"{float(number):.15g}"
    if node.operation == VARIABLE:
        return node.name
    if node.operation in _PREFIX:
        sign, precedence = _PREFIX[node.operation]
        text = sign + formula(node.arguments[0], precedence)
    elif node.operation in _INFIX:
        sign, precedence = _INFIX[node.operation]
        first, second = node.arguments
        text = f"{formula(first, precedence)} {sign} {formula(second, precedence + 1)}"
    else:
        return f"{node.operation}({', '.join(map(formula, node.arguments))})"
    return f"({text})" if precedence < outer else text
