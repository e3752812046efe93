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
    """The statement that the claim holds at every state which meets the assumptions."""

    assumptions: tuple[Node, ...]
    claim: Node


class Query:
    """A goal in the solver's terms, with the lemmas that have been learned for it so far."""

    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.holds: bool | None = None
        """True once it is proved, False once more time would not help, and None until then."""
        self._atoms = Atoms()
        nodes = in_order([*goal.assumptions, goal.claim])
        loops = [node for node in nodes if node.operation == LOOP]
        given = [
            *(("assumed", assumption) for assumption in goal.assumptions),
            *(("one round of a loop", loop.equals(unfolded(loop))) for loop in loops),
            ("the claim fails", ~goal.claim),
        ]
        self._given = [(why, self._atoms.polynomial(fact)) for why, fact in given]
        self._lemmas = list(lemmas.at_once(self._atoms))

    def script(self) -> tuple[str, dict[str, Node]]:
        """Returns the question as SMT-LIB, and its variables by their symbols."""
        facts = [("defines a root, quotient, sine or the like", fact) for fact in self._atoms.facts]
        learned = [("a lemma about those", lemma) for lemma in self._lemmas]
        atoms = self._atoms.found.values()
        inner = [node for atom in atoms for node in (*atom.arguments, atom.value)]
        unknowns = [node for node in in_order(inner) if node.operation == VARIABLE]
        return smt.script([*facts, *learned, *self._given], unknowns)

    def work(self, seconds: float, is_real: Callable[[lemmas.Model], bool]) -> None:
        """Asks the solver, and adds lemmas against each false counterexample, until `holds` is set.

        Args:
            seconds: After this long it gives up for now.
            is_real: Says whether the solver's state breaks the goal with the true functions.
        """
        deadline = time.monotonic() + seconds
        while self.holds is None:
            seconds_left = deadline - time.monotonic()
            if seconds_left <= 0:
                return
            text, variables = self.script()
            answer = solver.solve(text, variables, seconds_left)
            if answer is None:
                return
            if not answer.is_satisfiable:
                self.holds = True
                return
            model = {node: answer.values[symbol] for symbol, node in variables.items()}
            if is_real(model):
                self.holds = False
                return
            new_lemmas = lemmas.against(self._atoms, model, self._lemmas)
            if not new_lemmas:
                self.holds = False
            self._lemmas += new_lemmas
