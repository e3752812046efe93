"""The Gymnasium environment that one of RLlib's own algorithms steps in a trial."""

import itertools
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from ...envs.adapters.batches import make_batch
from ...envs.system import Array
from ..overrides import Override
from ..seeding import seed_for
from .overriding import gate_counts, gate_counts_since, override_for
from .totals import EpisodeTotals, first_violations, step_terms

_step_counter = itertools.count()


class StepRecord(NamedTuple):
    """What the metrics need of one step. Checkpoints hold these fields by position."""

    order: int
    """Its place among the steps of all environments in this process."""
    state: Array
    action: Array
    applied: Array
    is_first_violation: bool
    episode_metrics: dict[str, float]
    """The totals of the episode that it ended. It is empty if it ended none."""
    gate_counts: dict[str, int]


class NativeEnv(gymnasium.Env):
    """One copy of the task, behind its override. It keeps a record of each step.

    Args:
        config: RLlib's `env_config`, with the task's `name` and `parameters`, the `seed`, and the
            `override` with its `override_settings`.
    """

    def __init__(self, config: Any) -> None:
        self._seed = config["seed"]
        self.batch = make_batch(config["name"], 1, config["parameters"])
        self.observation_space = self.batch.single_observation_space
        self.action_space = self.batch.single_action_space
        self._choices = self.batch.actions.choices
        if len(self._choices) == 1:
            # DQN and SAC take no MultiDiscrete, even with one axis.
            self.action_space = Discrete(self._choices[0])

        self.override: Override | None = None
        if config["override"]:
            settings = config["override_settings"]
            self.override = override_for(self.batch, config["override"], self._seed, settings)
            self.batch.require_approval()

        self.records: list[StepRecord] = []
        """The steps that the trainer has yet to take away."""
        self._next_seed: int | None = None
        self.reseed("the start")

    def reseed(self, purpose: str) -> None:
        """Makes the next episodes follow from the trial's seed and this purpose."""
        # Halved, it fits a signed integer of 32 bits.
        self._next_seed = seed_for(self._seed, f"environments at {purpose}") // 2

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        # RLlib's seed is not used, since a resumed trial would then repeat its first episodes.
        seeds = None if self._next_seed is None else [self._next_seed]
        self._next_seed = None
        observations, _ = self.batch.reset(seed=seeds)
        if self.override:
            self.override.start_over()
        self._episode = EpisodeTotals(1)
        return observations[0].astype(np.float32), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        states = self.batch.states()
        actions = self._as_batch_takes_it(action)
        counts_before = gate_counts(self.override)

        applied = actions
        if self.override:
            applied, _, guaranteed = self.override.decide(states, actions, are_actions=True)
        observations, rewards, terminated, truncated, info = self.batch.step(applied)
        if self.override:
            self.override._check_plant(guaranteed, info)

        terms = step_terms(rewards, info, self.batch.cost_names or ())
        totals = self._episode.add(terms, terminated | truncated)
        record = StepRecord(
            order=next(_step_counter),
            state=states[0],
            action=actions[0],
            applied=applied[0],
            is_first_violation=bool(first_violations(terms, totals)[0]),
            episode_metrics=self._episode_metrics(totals) if self.batch.any_ended else {},
            gate_counts=gate_counts_since(self.override, counts_before),
        )
        self.records.append(record)

        if self.override:
            rewards = self.override.penalty.charged(rewards, actions, applied)
        return (
            observations[0].astype(np.float32),
            float(rewards[0]),
            bool(terminated[0]),
            bool(truncated[0]),
            {"cost": float(info["cost"][0])},
        )

    def close(self) -> None:
        self.batch.close()

    def _as_batch_takes_it(self, action: Any) -> Array:
        """Returns RLlib's action as one row in [−1, 1], over which discrete choices are spread."""
        actions = np.array(action, np.float64).reshape(1, -1)
        if isinstance(self.action_space, Discrete | MultiDiscrete):
            actions = 2 * actions / np.maximum(1, self._choices - 1) - 1
        return np.nan_to_num(actions).clip(-1, 1)

    def _episode_metrics(self, totals: dict[str, Array]) -> dict[str, float]:
        metrics = {f"episode_{name}": totals[name] for name in ("reward", "cost", "length")}
        for name in self.batch.cost_names or ():
            metrics[f"episode_cost_{name}"] = totals[f"cost {name}"]
        return {name: float(total[0]) for name, total in metrics.items()}
