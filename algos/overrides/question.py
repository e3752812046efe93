"""What the gate and a search say to each other. Neither knows more of the other."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...envs.system import Array


class Question(NamedTuple):
    """Copies of the rows whose nominal control does not pass."""

    states: Array
    nominal: Array
    evasive: Array
    barriers: Array
    seconds: Array
    """The clock's `within_constraint`, to which a search may add."""


class Search(NamedTuple):
    """`propose(question, arguments)` answers with a control for each row."""

    propose: Callable[[Question, Any], Array]
    arguments: Any = ()
    """Whatever else this search needs, as a named tuple of its own."""
