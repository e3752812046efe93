"""Runs a Python function's source on nodes. Both sides of an `if` run."""

import ast
import functools
from collections.abc import Callable
from typing import Any

from ..symbolic.graph import FALSE, Node
from . import scalars
from .expressions import Expressions
from .flow import BREAK, CONTINUE, ONWARDS, RAISE, RETURN, Exits, branch, leaving, renamed, then
from .loops import About, repeat
from .memory import Scope, Value
from .operators import operate_in_place
from .sequences import Range, item, known_key, length, set_item, use_up
from .source import Untraceable, assigned_in

_MOST_UNROLLED = 32


class Statements(Expressions):
    def run(self, syntax: ast.FunctionDef | ast.Lambda, arguments: Scope) -> tuple[Value, Node]:
        """What the function returns, and when it raises an exception instead."""
        if isinstance(syntax, ast.Lambda):
            return self.value(syntax.body, arguments), self.raises
        before = self.memory.heap
        scope = Scope()
        for name, value in arguments.items():
            self.assign(ast.Name(name), value, scope)
        exits = self._block(syntax.body, scope)
        with self.at(syntax):
            exits = then(self.memory, exits, lambda _: self._leave(RETURN))
        _, found, self.memory.heap = exits.get(RETURN, (FALSE, None, before))
        return found, exits[RAISE].when if RAISE in exits else FALSE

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
        """The ways out of `run`, and one more for an exception in its expressions."""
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
                ways = lambda: self._leave(ONWARDS, scope), lambda: self._leave(RAISE)
                return branch(self.memory, self.truth(test, scope), *ways)
            case ast.If(test, first, second):
                ways = lambda: self._block(first, scope), lambda: self._block(second, scope)
                return branch(self.memory, self.truth(test, scope), *ways)
            case ast.For(_, source, _, []):
                return self._for(syntax, self.value(source, scope), scope)
            case ast.While(_, _, []):
                run = functools.partial(self._checked, self._round_of_while, syntax)
                return repeat(self.memory, scope, assigned_in(syntax), run, self._about(syntax))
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
        target, memory = syntax.target, self.memory

        def updated(old: Value) -> Value:
            return operate_in_place(memory, type(syntax.op), old, self.value(syntax.value, scope))

        if isinstance(target, ast.Subscript):
            sequence = self.value(target.value, scope)
            key = known_key(self.value(target.slice, scope))
            set_item(memory, sequence, key, updated(item(memory, sequence, key)))
        else:
            self.assign(target, updated(self.value(target, scope)), scope)

    def _about(self, syntax: ast.stmt, rounds: int | None = None) -> About:
        return About(rounds, self.code.co_name, self.place(syntax))

    def _round_of_while(self, syntax: ast.While, scope: Scope) -> Exits:
        ways = lambda: self._block(syntax.body, scope), lambda: self._leave(BREAK, scope)
        return branch(self.memory, self.truth(syntax.test, scope), *ways)

    def _round_of_for(self, syntax: ast.For, value: Value, scope: Scope) -> Exits:
        self.assign(syntax.target, value, scope)
        return renamed(self._block(syntax.body, scope), CONTINUE)

    def _for(self, syntax: ast.For, source: Value, scope: Scope) -> Exits:
        if isinstance(source, Range):
            known = source.known()
            if known is None or len(known) > _MOST_UNROLLED:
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
        return renamed(exits, BREAK)

    def _counted_loop(self, syntax: ast.For, source: Range, scope: Scope) -> Exits:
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

        known = source.known()
        about = self._about(syntax, None if known is None else len(known) + 1)
        changed = [counter, *assigned_in(syntax)]
        return repeat(self.memory, scope | {counter: source.start}, changed, run, about)
