"""Episodes in which an adversary also picks the errors."""

from collections.abc import Callable

import numpy as np

from ..envs.adapters.uncertain_env import UncertainVectorEnv
from ..envs.system import Array, System, episode_length
from ..envs.uncertainty import Uncertainty
from .falsify import TURN_EVERY, WITHSTANDS, Budget, Evidence


class _Hostile(UncertainVectorEnv):
    """Episodes of which every other starts anywhere safe, and moves as the barrier's model does.

    Errors are always at a bound. Some episodes hold them, some flip them now and then, and half
    push h down while they make it look higher.
    """

    def __init__(
        self,
        system: System,
        count: int,
        actual: Uncertainty,
        samples: Array,
        rng: np.random.Generator,
    ) -> None:
        self._safe = samples[system.barrier(samples.copy()) >= 0]
        self._rng = rng
        self._in_model = np.arange(count) % 2 == 1
        self._is_greedy = np.arange(count) % 4 >= 2
        self._flip_rates = rng.choice([0.0, 0.02, 0.2, 1.0], count)
        self._probes = 1e-3 * np.diag(np.add(actual.disturbance, actual.noise))
        super().__init__(system, count, None, "Disabled", actual=actual, held=np.ones(count, bool))

    def draw_world(self, row: int) -> Array:
        world = np.array(super().draw_world(row), np.float64)
        if self._in_model[row] and len(self._safe):
            world[: self.system.state_size] = self._safe[self._rng.integers(len(self._safe))]
        return world

    def move(self, controls: Array) -> tuple[Array, ...]:
        size = self.system.state_size
        rows = self._in_model
        worlds, rewards, terminated = super().move(controls)
        worlds[rows, :size] = self.plant.step(self.worlds[:, :size].copy(), controls)[rows]

        flips = self._rng.random(self.signs.shape) < self._flip_rates[:, None, None]
        self.signs[flips] *= -1
        self._turn_against_barrier(worlds[self._is_greedy, :size])
        return worlds, rewards, terminated & ~rows

    def _turn_against_barrier(self, states: Array) -> None:
        """In the greedy episodes, points the disturbance down h's gradient and the noise up it."""
        barriers = self.system.barrier(states)
        signs = self.signs[self._is_greedy]
        for column in np.flatnonzero(self._probes.any(axis=1)):
            gradient_signs = np.sign(self.system.barrier(states + self._probes[column]) - barriers)
            matters = np.abs(gradient_signs) == 1
            signs[matters, :, column] = gradient_signs[matters, None] * (-1, 1)
        self.signs[self._is_greedy] = signs


def attack_with_errors(
    system: System,
    actual: Uncertainty,
    filtered: Callable[[Array, Array], Array],
    samples: Array,
    budget: Budget,
    seed: int,
    evidence: Evidence,
) -> None:
    """Runs episodes of hostile actions behind a filter, and notes their lowest margin.

    Args:
        system: The exact model.
        actual: The bounds at which the plant's errors are held.
        filtered: The filter, from states and actions to the actions to apply.
        samples: Some episodes start at the safe ones among these states.
        budget: How many episodes to run, and for how long.
        seed: For the actions and the errors.
        evidence: What is found is added to this.
    """
    rng = np.random.default_rng(seed)
    episodes = budget.episodes
    env = _Hostile(system, episodes, actual, samples, rng)
    env.reset(seed=seed)
    for step in range(min(episode_length(system), budget.steps)):
        if step % TURN_EVERY == 0:
            held_actions = rng.uniform(-2, 2, (episodes, len(system.control_low)))
        jitter = rng.normal(size=held_actions.shape) * rng.random((episodes, 1)) ** 4
        info = env.step(filtered(env.states(), held_actions + jitter))[4]
        states = info["true_state"]
        evidence.episode_steps += episodes
        evidence.note(WITHSTANDS, system.margin(states.copy()), states)
        if evidence.broken:
            return
        env.reset_ended()
