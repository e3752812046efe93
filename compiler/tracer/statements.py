"""Runs a Python function's source on nodes. Both sides of an `if` run."""

import ast
import functools
from collections.abc import Callable
from typing import Any

from ..symbolic.graph import FALSE, Node
from . import scalars
from .expressions import Expressions
from .flow import (
    BREAK,
    CONTINUE,
    ONWARDS,
    RAISE,
    RETURN,
    Exit,
    Exits,
    branch,
    going_onwards,
    leaving,
    then,
)
from .loops import LoopInfo, repeat
from .memory import Scope, Value
from .operators import operate_in_place
from .sequences import Range, item, known_key, length, set_item, use_up
from .source import Untraceable, assigned_in

_MOST_UNROLLED = 32


class Statements(Expressions):
    """Runs the statements in one call of one function."""

    def run(self, syntax: ast.FunctionDef | ast.Lambda, arguments: Scope) -> tuple[Value, Node]:
        """Returns the function's result, and the condition under which it raises instead."""
        if isinstance(syntax, ast.Lambda):
            return self.value(syntax.body, arguments), self.raises
        before = self.memory.heap
        scope = Scope()
        for name, value in arguments.items():
            self.assign(ast.Name(name), value, scope)
        exits = self._block(syntax.body, scope)
        # A path that reaches the end of the body returns None.
        with self.at(syntax):
            exits = then(self.memory, exits, lambda _: self._leave(RETURN))
        returned = exits.get(RETURN, Exit(FALSE, None, before))
        self.memory.heap = returned.heap
        raises = exits[RAISE].when if RAISE in exits else FALSE
        return returned.value, raises

    def _leave(self, kind: str, value: Value = None) -> Exits:
        return leaving(self.memory, kind, value)

    def _block(self, statements: list[ast.stmt], scope: Scope) -> Exits:
        exits = self._leave(ONWARDS, scope)
        for syntax in statements:
            with self.at(syntax):
                run = functools.partial(self._checked, self._statement, syntax)
                exits = then(self.memory, exits, run)
        return exits

    def _checked(self, run: Callable[..., Exits], *arguments: Any) -> Exits:
        """Returns the exits of `run`, and one more for an exception in its expressions."""
        earlier = self.raises
        self.raises = FALSE
        exits = run(*arguments)
        raises = self.raises
        self.raises = earlier
        return branch(self.memory, raises, lambda: self._leave(RAISE), lambda: exits)

    def _statement(self, syntax: ast.stmt, scope: Scope) -> Exits:
        match syntax:
            case ast.Return(value):
                return self._leave(RETURN, self.value(value, scope))
            case ast.Break():
                return self._leave(BREAK, scope)
            case ast.Continue():
                return self._leave(CONTINUE, scope)
            case ast.Raise():
                return self._leave(RAISE)
            case ast.Assert(test):
                return branch(
                    self.memory,
                    self.truth(test, scope),
                    if_true=lambda: self._leave(ONWARDS, scope),
                    if_false=lambda: self._leave(RAISE),
                )
            case ast.If(test, body, else_body):
                return branch(
                    self.memory,
                    self.truth(test, scope),
                    if_true=lambda: self._block(body, scope),
                    if_false=lambda: self._block(else_body, scope),
                )
            case ast.For(_, source, _, []):
                return self._for(syntax, self.value(source, scope), scope)
            case ast.While(_, _, []):
                run = functools.partial(self._checked, self._round_of_while, syntax)
                return repeat(self.memory, scope, assigned_in(syntax), run, self._loop_info(syntax))
            case ast.Assign(targets, source):
                value = self.value(source, scope)
                for target in targets:
                    self.assign(target, value, scope)
            case ast.AnnAssign(target, _, source) if source:
                self.assign(target, self.value(source, scope), scope)
            case ast.AugAssign():
                self._augment(syntax, scope)
            case ast.Expr(ast.Call(ast.Name("print"))) | ast.Pass():
                pass
            case ast.Expr(value):
                self.value(value, scope)
            case _:
                first_line = ast.unparse(syntax).partition("\n")[0][:60]
                raise Untraceable(f"`{first_line}` is not among the statements that it reads")
        return self._leave(ONWARDS, scope)

    def _augment(self, syntax: ast.AugAssign, scope: Scope) -> None:
        """Traces `+=` and its like. As in Python, an index is evaluated only once."""
        target = syntax.target
        memory = self.memory

        def updated(old: Value) -> Value:
            return operate_in_place(memory, type(syntax.op), old, self.value(syntax.value, scope))

        if isinstance(target, ast.Subscript):
            sequence = self.value(target.value, scope)
            key = known_key(self.value(target.slice, scope))
            set_item(memory, sequence, key, updated(item(memory, sequence, key)))
        else:
            self.assign(target, updated(self.value(target, scope)), scope)

    def _loop_info(self, syntax: ast.stmt, rounds: int | None = None) -> LoopInfo:
        return LoopInfo(rounds, self.code.co_name, self.place(syntax))

    def _round_of_while(self, syntax: ast.While, scope: Scope) -> Exits:
        return branch(
            self.memory,
            self.truth(syntax.test, scope),
            if_true=lambda: self._block(syntax.body, scope),
            if_false=lambda: self._leave(BREAK, scope),
        )

    def _round_of_for(self, syntax: ast.For, value: Value, scope: Scope) -> Exits:
        self.assign(syntax.target, value, scope)
        return going_onwards(self._block(syntax.body, scope), CONTINUE)

    def _for(self, syntax: ast.For, source: Value, scope: Scope) -> Exits:
        """Unrolls a `for` loop, unless it is over a range that is long or depends on the state."""
        if isinstance(source, Range):
            numbers = source.as_python()
            if numbers is None or len(numbers) > _MOST_UNROLLED:
                return self._counted_loop(syntax, source, scope)
        memory = self.memory
        use_up(memory, source)
        count = length(memory, source)

        def run(at: int, inner: Scope) -> Exits:
            if length(memory, source) != count:
                raise Untraceable("it changes the length of the list that it goes through")
            if at == count:
                return self._leave(ONWARDS, inner)
            # The item is read only now, since an earlier round may have changed it.
            return self._round_of_for(syntax, item(memory, source, at), inner)

        exits = self._leave(ONWARDS, scope)
        for at in range(count + 1):
            exits = then(memory, exits, functools.partial(run, at))
        return going_onwards(exits, BREAK)

    def _counted_loop(self, syntax: ast.For, source: Range, scope: Scope) -> Exits:
        """Traces a loop over a range as a `while` loop with a hidden counter."""
        # No name in the source can hold a space.
        counter = f"round {syntax.lineno}"
        step = scalars.from_python(source.step)
        stop = source.stop.node

        def run(inner: Scope) -> Exits:
            at = inner[counter]
            following = inner | {counter: scalars.add(at, step)}
            return branch(
                self.memory,
                at.node < stop if source.step > 0 else at.node > stop,
                lambda: self._round_of_for(syntax, at, following),
                lambda: self._leave(BREAK, inner),
            )

        numbers = source.as_python()
        # The test for the end is made once more than the body runs.
        rounds = None if numbers is None else len(numbers) + 1
        info = self._loop_info(syntax, rounds)
        changed = [counter, *assigned_in(syntax)]
        return repeat(self.memory, scope | {counter: source.start}, changed, run, info)
