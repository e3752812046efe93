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
"""Maps a generator's first coordinate and its age to those of its entries that need not be 0."""


class Zonotope:
    def __init__(
        self, loop: ClosedLoop, centre: Mapping[Node, Node], generators: Generators
    ) -> None:
        self.loop = loop
        self.centre = centre
        self.generators = generators
        self._arithmetic = Arithmetic(loop.coordinates, list(generators.values()))
        self.radii = self._arithmetic.radii
        self._forms = {error: Form(ZERO, {error: ONE}, size=ONE) for error in loop.errors}
        """The affine form of each variable that a step reads."""
        for coordinate in loop.coordinates:
            size = total([abs(centre[coordinate]), self.radii[coordinate]])
            self._forms[coordinate] = Form(centre[coordinate], {coordinate: ONE}, size=size)

    @classmethod
    def box(
        cls, loop: ClosedLoop, centre: Mapping[Node, Node], radii: Mapping[Node, Node]
    ) -> "Zonotope":
        """Returns a box, which has one new generator along each axis."""
        generators = {(node, 0): {node: radii.get(node, ZERO)} for node in loop.coordinates}
        return cls(loop, centre, generators)

    def after_step(self, controls: Sequence[Node] | None = None) -> "Zonotope":
        """Returns the set after one step with these controls, or else with the backup's."""
        loop = self.loop
        arithmetic = self._arithmetic
        roots = [loop.following[node] for node in loop.coordinates]
        inputs = self._forms | self._control_forms(controls)
        forms = dict(zip(loop.coordinates, arithmetic.evaluate(roots, inputs)))

        # Each coordinate's new generator holds this step's errors, and whatever is boxed below.
        new_errors = {
            node: [arithmetic.loose(form), loop.disturbance.get(node, ZERO)]
            for node, form in forms.items()
        }
        older: Generators = {}
        for (first, age), generator in self.generators.items():
            moved = {node: arithmetic.image(form, generator) for node, form in forms.items()}
            moved = {node: entry for node, entry in moved.items() if entry is not ZERO}
            # Along one axis, a box is exact.
            if age < loop.memory and len(moved) > 1:
                older[first, age + 1] = moved
            else:
                for node, entry in moved.items():
                    new_errors[node].append(magnitude(entry))
        newest = {(node, 0): {node: total(parts)} for node, parts in new_errors.items()}
        centre = {node: form.centre for node, form in forms.items()}
        return Zonotope(loop, centre, newest | older)

    def _control_forms(self, controls: Sequence[Node] | None) -> dict[Node, Form]:
        loop = self.loop
        forms = {}
        for axis, (control, (low, high)) in enumerate(zip(loop.control, loop.limits)):
            if control not in loop.used_controls:
                continue
            form = exactly(controls[axis]) if controls else self._form_of(loop.noisy_backup[axis])
            # A control is rounded to an action and back.
            forms[control] = form._replace(size=form.size + (abs(low) + abs(high)))
        return forms

    def lowest_margin(self, margin: Node | None = None) -> Node:
        """Returns a lower bound on the margin in the set. Each part of an extreme gets its own."""
        margin = self.loop.margin if margin is None else margin
        if margin.operation not in ("min", "max"):
            return self._arithmetic.ends(self._form_of(margin))[0]
        first, second = map(self.lowest_margin, margin.arguments)
        # `min` and `max` can drop a NaN in their second argument. Times 0 it adds nothing but that.
        return apply(margin.operation, first, second) + 0 * second

    def hull(self) -> list[Node]:
        """Returns the lower corner of the smallest box around it, and then the upper one."""
        lower = [middle - self.radii[node] for node, middle in self.centre.items()]
        upper = [middle + self.radii[node] for node, middle in self.centre.items()]
        return lower + upper

    def _form_of(self, root: Node) -> Form:
        return self._arithmetic.evaluate([root], self._forms)[0]


class Layout:
    """Where a zonotope's numbers are in the tuple that kernels pass around."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop = loop
        self._slots = [(node, 0, node) for node in loop.coordinates]
        """For each entry: its generator's first coordinate and age, and its own coordinate."""
        # Each step shows which entries of the next age need not be 0.
        for _ in range(loop.memory):
            entries = _entries_of(self._general().after_step())
            self._slots = list(dict.fromkeys([*self._slots, *entries]))
        self.general = self._general()
        """The zonotope whose numbers are all variables."""

    def numbers(self, zonotope: Zonotope) -> list[Node]:
        """Returns the zonotope as a list of numbers. Entries that have no slot are boxed."""
        unplaced = _entries_of(zonotope)
        entries = {slot: unplaced.pop(slot, ZERO) for slot in self._slots}
        for (_, _, coordinate), entry in unplaced.items():
            newest = coordinate, 0, coordinate
            entries[newest] = total([entries[newest], magnitude(entry)])
        return [*zonotope.centre.values(), *entries.values()]

    def kernel(self, name: str, outputs: Any, **others: Any) -> Callable[..., Any]:
        """Returns a kernel that takes a zonotope and the `others`, and gives the outputs."""
        return to_kernel(name, {"zonotope": self.numbers(self.general), **others}, outputs)

    def _general(self) -> Zonotope:
        generators: Generators = {}
        for slot in self._slots:
            first, age, coordinate = slot
            generators.setdefault((first, age), {})[coordinate] = variable("entry", slot)
        centre = {node: variable("centre", node) for node in self._loop.coordinates}
        return Zonotope(self._loop, centre, generators)


def _entries_of(zonotope: Zonotope) -> dict[tuple[Node, int, Node], Node]:
    """Returns the entries of all the generators, by their slots."""
    return {
        (first, age, coordinate): entry
        for (first, age), generator in zonotope.generators.items()
        for coordinate, entry in generator.items()
    }
