"""One question to the solver: is there a state that meets the assumptions and breaks the claim?"""

import time
from collections.abc import Callable
from typing import NamedTuple

from ...compiler.symbolic import smt
from ...compiler.symbolic.graph import LOOP, VARIABLE, Node, in_order
from ...compiler.symbolic.reals import unfolded
from . import lemmas, solver
from .atoms import Atoms


class Goal(NamedTuple):
    assumptions: tuple[Node, ...]
    claim: Node


class Query:
    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.holds: bool | None = None
        """True only once the solver has found that no such state exists."""
        self._atoms = Atoms()
        loops = [n for n in in_order([*goal.assumptions, goal.claim]) if n.operation == LOOP]
        given = [
            *(("assumed", assumption) for assumption in goal.assumptions),
            *(("one round of a loop", loop.equals(unfolded(loop))) for loop in loops),
            ("the claim fails", ~goal.claim),
        ]
        self._given = [(why, self._atoms.polynomial(fact)) for why, fact in given]
        self._lemmas = list(lemmas.at_once(self._atoms))

    def script(self) -> tuple[str, dict[str, Node]]:
        facts = [("defines a root, quotient, sine or the like", fact) for fact in self._atoms.facts]
        learned = [("a lemma about those", lemma) for lemma in self._lemmas]
        atoms = self._atoms.found.values()
        inner = [node for atom in atoms for node in (*atom.arguments, atom.value)]
        unknowns = [node for node in in_order(inner) if node.operation == VARIABLE]
        return smt.script([*facts, *learned, *self._given], unknowns)

    def work(self, seconds: float, is_real: Callable[[lemmas.Model], bool]) -> None:
        """`is_real` says whether the solver's state breaks the goal with the true functions."""
        deadline = time.monotonic() + seconds
        while self.holds is None and (left := deadline - time.monotonic()) > 0:
            text, variables = self.script()
            if (answer := solver.solve(text, variables, left)) is None:
                return
            if not answer.is_satisfiable:
                self.holds = True
                return
            model = {node: answer.values[symbol] for symbol, node in variables.items()}
            more = [] if is_real(model) else lemmas.against(self._atoms, model, self._lemmas)
            self._lemmas += more
            self.holds = None if more else False
