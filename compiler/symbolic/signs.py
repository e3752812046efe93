"""Which values cannot be negative, as far as the shape of their expression shows."""

import collections
from collections.abc import Iterator, Sequence

from .graph import Node, guards_of, in_order, operands


def may_leave_domain(roots: Sequence[Node]) -> set[Node]:
    """Returns the roots, logarithms and powers that may be taken of a negative number."""
    return {
        node
        for node, guards in guards_of(roots).items()
        if node.operation in ("sqrt", "log", "pow")
        and not _is_never_negative(node.arguments[0], guards)
    }


def _is_never_negative(root: Node, guards: Sequence[Node]) -> bool:
    """Whether the root's shape shows that it is not negative wherever the guards hold."""
    facts = {fact for guard in guards for fact in _facts(guard)}
    found: set[Node] = set()
    for node in in_order([root]):
        is_tested = not facts.isdisjoint((node >= 0, node > 0, ~(node < 0), ~(node <= 0)))
        if is_tested or _follows(node, found):
            found.add(node)
    return root in found


def _follows(node: Node, not_negative: set[Node]) -> bool:
    """Whether the node is not negative, given some earlier nodes that are not."""
    if node.value is not None:
        return bool(node.value >= 0)
    if node.operation == "mul":
        factors = collections.Counter(operands(node, "mul"))
        return all(factor in not_negative or count % 2 == 0 for factor, count in factors.items())
    if node.operation in ("add", "div", "min"):
        return not_negative.issuperset(node.arguments)
    if node.operation == "max":
        return not not_negative.isdisjoint(node.arguments)
    return node.operation in ("abs", "sqrt", "exp")


def _facts(test: Node) -> Iterator[Node]:
    """Yields the simple tests that hold wherever this one does."""
    for part in operands(test, "and"):
        # By De Morgan's law, not (a or b) gives both not a and not b.
        yield from (~alternative for alternative in operands(~part, "or"))
