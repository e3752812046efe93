"""The set of all states that the closed loop can be in, and kernels that move it on by a step.

The set is a zonotope: a centre, and generators. Each step adds one generator for each coordinate,
which holds that step's errors. A generator is carried along exactly for some steps, and then
boxed into the new ones. By then feedback has shrunk it, so the box loses little.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..symbolic.affine import Arithmetic, Form, exactly, magnitude, total
from ..symbolic.graph import ONE, ZERO, Node, apply, variable
from ..symbolic.python import to_kernel
from .closed_loop import ClosedLoop

Generators = dict[tuple[Node, int], dict[Node, Node]]
"""By the coordinate that it began in and its age, a generator's entries that need not be 0."""


class Zonotope:
    def __init__(
        self, loop: ClosedLoop, centre: Mapping[Node, Node], generators: Generators
    ) -> None:
        self.loop, self.centre, self.generators = loop, centre, generators
        self._arithmetic = Arithmetic(loop.coordinates, list(generators.values()))
        self.radii = self._arithmetic.radii
        self._forms = {
            own: Form(centre[own], {own: ONE}, ZERO, total([abs(centre[own]), self.radii[own]]))
            for own in loop.coordinates
        }
        self._forms |= {own: Form(ZERO, {own: ONE}, ZERO, ONE) for own in loop.errors}

    @classmethod
    def box(
        cls, loop: ClosedLoop, centre: Mapping[Node, Node], radii: Mapping[Node, Node]
    ) -> "Zonotope":
        return cls(
            loop, centre, {(own, 0): {own: radii.get(own, ZERO)} for own in loop.coordinates}
        )

    def after_step(self, controls: Sequence[Node] | None = None) -> "Zonotope":
        """With these controls, or else with the backup's."""
        loop, arithmetic = self.loop, self._arithmetic
        chosen = {}
        for axis, (own, (low, high)) in enumerate(zip(loop.control, loop.limits)):
            if own in loop.used_controls:
                form = exactly(controls[axis]) if controls else self._of(loop.noisy_backup[axis])
                # A control is rounded to an action and back.
                chosen[own] = form._replace(size=form.size + (abs(low) + abs(high)))
        roots = [loop.following[own] for own in loop.coordinates]
        forms = dict(zip(loop.coordinates, arithmetic.evaluate(roots, self._forms | chosen)))
        fresh = {own: [arithmetic.loose(forms[own]), loop.pushes.get(own, ZERO)] for own in forms}
        older: Generators = {}
        for (first, age), generator in self.generators.items():
            moved = {own: arithmetic.image(form, generator) for own, form in forms.items()}
            moved = {own: entry for own, entry in moved.items() if entry is not ZERO}
            # Along one axis, a box is exact.
            if age < loop.memory and len(moved) > 1:
                older[first, age + 1] = moved
            else:
                for own, entry in moved.items():
                    fresh[own].append(magnitude(entry))
        newest = {(own, 0): {own: total(parts)} for own, parts in fresh.items()}
        return Zonotope(loop, {own: form.centre for own, form in forms.items()}, newest | older)

    def lowest_margin(self, margin: Node | None = None) -> Node:
        margin = self.loop.margin if margin is None else margin
        if margin.operation not in ("min", "max"):
            return self._arithmetic.ends(self._of(margin))[0]
        first, second = map(self.lowest_margin, margin.arguments)
        # The product keeps a NaN in the second.
        return apply(margin.operation, first, second) + 0 * second

    def hull(self) -> list[Node]:
        """The lower corner of the smallest box around it, and then the upper one."""
        sides = (Node.__sub__, Node.__add__)
        return [side(self.centre[own], self.radii[own]) for side in sides for own in self.centre]

    def _of(self, root: Node) -> Form:
        return self._arithmetic.evaluate([root], self._forms)[0]


class Layout:
    """Where a zonotope's numbers are in the tuple that kernels pass around."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop = loop
        self._slots = [(own, 0, own) for own in loop.coordinates]
        for _ in range(loop.memory):
            generators = self._general().after_step().generators
            found = [(*key, own) for key, entries in generators.items() for own in entries]
            self._slots = list(dict.fromkeys(self._slots + found))
        self.general = self._general()
        """One whose numbers are all variables."""

    def numbers(self, zonotope: Zonotope) -> list[Node]:
        """Entries that have no place are boxed."""
        left = {
            (*key, own): e
            for key, entries in zonotope.generators.items()
            for own, e in entries.items()
        }
        entries = {slot: left.pop(slot, ZERO) for slot in self._slots}
        for (*_, own), entry in left.items():
            entries[own, 0, own] = total([entries[own, 0, own], magnitude(entry)])
        return [*zonotope.centre.values(), *entries.values()]

    def kernel(self, name: str, outputs: Any, **others: Any) -> Callable[..., Any]:
        """One that takes a zonotope."""
        return to_kernel(name, {"zonotope": self.numbers(self.general), **others}, outputs)

    def _general(self) -> Zonotope:
        generators: Generators = {}
        for first, age, own in self._slots:
            generators.setdefault((first, age), {})[own] = variable("entry", (first, age, own))
        centre = {own: variable("centre", own) for own in self._loop.coordinates}
        return Zonotope(self._loop, centre, generators)
