"""The set of all states that the closed loop can be in, and kernels that move it on by a step.

The set is a zonotope: a centre, and generators. Each step adds one generator for each coordinate,
which holds that step's errors. A generator is carried along exactly for some steps, and then
boxed into the new ones. By then feedback has shrunk it, so the box loses little.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ....compiler.symbolic.affine import Arithmetic, Form, exactly, magnitude, total
from ....compiler.symbolic.graph import ONE, ZERO, Node, apply, variable
from ....compiler.symbolic.python import to_kernel
from .closed_loop import ClosedLoop

Generators = dict[tuple[Node, int], dict[Node, Node]]
"""By the coordinate that it began in and its age, a generator's entries that need not be 0."""


class Zonotope:
    def __init__(
        self, loop: ClosedLoop, centre: Mapping[Node, Node], generators: Generators
    ) -> None:
        self.loop = loop
        self.centre = centre
        self.generators = generators
        self._arithmetic = Arithmetic(loop.coordinates, list(generators.values()))
        self.radii = self._arithmetic.radii
        self._forms = {
            coordinate: Form(
                centre[coordinate],
                {coordinate: ONE},
                ZERO,
                total([abs(centre[coordinate]), self.radii[coordinate]]),
            )
            for coordinate in loop.coordinates
        }
        self._forms |= {error: Form(ZERO, {error: ONE}, ZERO, ONE) for error in loop.errors}

    @classmethod
    def box(
        cls, loop: ClosedLoop, centre: Mapping[Node, Node], radii: Mapping[Node, Node]
    ) -> "Zonotope":
        return cls(
            loop,
            centre,
            {
                (coordinate, 0): {coordinate: radii.get(coordinate, ZERO)}
                for coordinate in loop.coordinates
            },
        )

    def after_step(self, controls: Sequence[Node] | None = None) -> "Zonotope":
        """The set after one step with these controls, or else with the backup's."""
        loop, arithmetic = self.loop, self._arithmetic
        chosen = {}
        for axis, (control, (low, high)) in enumerate(zip(loop.control, loop.limits)):
            if control in loop.used_controls:
                form = exactly(controls[axis]) if controls else self._of(loop.noisy_backup[axis])
                # A control is rounded to an action and back.
                chosen[control] = form._replace(size=form.size + (abs(low) + abs(high)))
        roots = [loop.following[coordinate] for coordinate in loop.coordinates]
        forms = dict(zip(loop.coordinates, arithmetic.evaluate(roots, self._forms | chosen)))
        fresh = {
            coordinate: [arithmetic.loose(forms[coordinate]), loop.pushes.get(coordinate, ZERO)]
            for coordinate in forms
        }
        older: Generators = {}
        for (first, age), generator in self.generators.items():
            moved = {
                coordinate: arithmetic.image(form, generator) for coordinate, form in forms.items()
            }
            moved = {coordinate: entry for coordinate, entry in moved.items() if entry is not ZERO}
            # Along one axis, a box is exact.
            if age < loop.memory and len(moved) > 1:
                older[first, age + 1] = moved
            else:
                for coordinate, entry in moved.items():
                    fresh[coordinate].append(magnitude(entry))
        newest = {
            (coordinate, 0): {coordinate: total(parts)} for coordinate, parts in fresh.items()
        }
        return Zonotope(
            loop, {coordinate: form.centre for coordinate, form in forms.items()}, newest | older
        )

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
        return [
            side(self.centre[coordinate], self.radii[coordinate])
            for side in sides
            for coordinate in self.centre
        ]

    def _of(self, root: Node) -> Form:
        return self._arithmetic.evaluate([root], self._forms)[0]


class Layout:
    """Where a zonotope's numbers are in the tuple that kernels pass around."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop = loop
        self._slots = [(coordinate, 0, coordinate) for coordinate in loop.coordinates]
        for _ in range(loop.memory):
            generators = self._general().after_step().generators
            found = [
                (*key, coordinate) for key, entries in generators.items() for coordinate in entries
            ]
            self._slots = list(dict.fromkeys(self._slots + found))
        self.general = self._general()
        """One whose numbers are all variables."""

    def numbers(self, zonotope: Zonotope) -> list[Node]:
        """The zonotope as a list of numbers. Entries that have no place in it are boxed."""
        left = {
            (*key, coordinate): e
            for key, entries in zonotope.generators.items()
            for coordinate, e in entries.items()
        }
        entries = {slot: left.pop(slot, ZERO) for slot in self._slots}
        for (*_, coordinate), entry in left.items():
            entries[coordinate, 0, coordinate] = total(
                [entries[coordinate, 0, coordinate], magnitude(entry)]
            )
        return [*zonotope.centre.values(), *entries.values()]

    def kernel(self, name: str, outputs: Any, **others: Any) -> Callable[..., Any]:
        """A kernel that takes a zonotope and the `others`, and gives the outputs."""
        return to_kernel(name, {"zonotope": self.numbers(self.general), **others}, outputs)

    def _general(self) -> Zonotope:
        generators: Generators = {}
        for first, age, coordinate in self._slots:
            generators.setdefault((first, age), {})[coordinate] = variable(
                "entry", (first, age, coordinate)
            )
        centre = {
            coordinate: variable("centre", coordinate) for coordinate in self._loop.coordinates
        }
        return Zonotope(self._loop, centre, generators)
