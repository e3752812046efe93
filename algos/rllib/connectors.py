"""The override as a step of RLlib's module-to-env pipeline."""

from typing import Any

import numpy as np
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from ...envs.system import Array
from ..clock import Clock
from ..overrides.base import Override

STATES = "system_states"
"""The batch's column of float64 states."""
CORRECTED = "corrected_actions"
"""The column of what the override was given."""
CLOCK = "clock"
"""The runner's `Clock` in the pipeline's shared data."""


def actions_so_far(batch: dict[str, Any]) -> Array:
    """The policy's actions, as the connectors before this point left them."""
    return batch.get(Columns.ACTIONS_FOR_ENV, batch[Columns.ACTIONS])


class OverrideConnector(ConnectorV2):
    """Writes ACTIONS_FOR_ENV and leaves ACTIONS alone: the policy learns from its own action."""

    def __init__(
        self,
        input_observation_space: Any = None,
        input_action_space: Any = None,
        *,
        override: Override,
    ) -> None:
        super().__init__(input_observation_space, input_action_space)
        self.override = override
        self.guaranteed = np.ones(0, bool)
        """For each row of the last call."""

    def __call__(
        self, *, batch: dict[str, Any], episodes: Any, shared_data: Any = None, **kwargs: Any
    ) -> dict[str, Any]:
        batch[CORRECTED] = actions = actions_so_far(batch)
        if STATES in batch:
            applied: Any = self._filter(batch[STATES], actions, shared_data[CLOCK])
        else:
            applied = self._for_episodes(batch.pop(CORRECTED), episodes)
        batch[Columns.ACTIONS_FOR_ENV] = applied
        return batch

    def _filter(self, states: Array, actions: Array, clock: Clock) -> Array:
        self.override.clock = clock
        applied, _, self.guaranteed = self.override.decide(states, actions, are_actions=True)
        return applied

    def _for_episodes(self, actions: dict[Any, list[Array]], episodes: Any) -> dict[Any, Any]:
        """For RLlib's own runner, into which its checkpoints of format 1 put this connector.

        It keys actions by episode. One that awaits its reset has no state, and ignores its action.
        """
        applied = {key: [np.asarray(items[0], np.float64)] for key, items in actions.items()}
        if running := [episode for episode in episodes if episode.is_reset]:
            states = np.array([episode.get_infos(-1)["state"] for episode in running])
            nominal = np.array([applied[(episode.id_,)][0] for episode in running])
            safe = self._filter(states, nominal, self.override.clock)
            applied |= {(episode.id_,): [row] for episode, row in zip(running, safe, strict=True)}
        return applied

    def get_state(self, components: Any = None, **kwargs: Any) -> dict[str, Any]:
        return self.override.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        if state:
            self.override.set_state(state)

    def merge_states(self, states: list[dict[str, Any]]) -> dict[str, Any]:
        return self.get_state()
