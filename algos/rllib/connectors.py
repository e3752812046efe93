"""The override as a step of RLlib's module-to-env pipeline."""

from typing import Any

import numpy as np
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from ...envs.adapters.batch import Info
from ...envs.system import Array
from ..clock import Clock
from ..overrides.base import Override

STATES = "system_states"
"""The batch's column of float64 states."""
CORRECTED = "corrected_actions"
"""The column of the actions that the override was given."""
CLOCK = "clock"
"""The key of the runner's `Clock` in the pipeline's shared data."""


def actions_so_far(batch: dict[str, Any]) -> Array:
    """Returns the policy's actions, as the connectors before this point left them."""
    return batch.get(Columns.ACTIONS_FOR_ENV, batch[Columns.ACTIONS])


class OverrideConnector(ConnectorV2):
    """Puts the override's safe actions into the batch, as those for the environment.

    The policy's own actions stay in the batch as they are, since the policy learns from those.
    """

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
        """Whether the override guaranteed each row of the last call."""

    def __call__(
        self, *, batch: dict[str, Any], episodes: Any, shared_data: Any = None, **kwargs: Any
    ) -> dict[str, Any]:
        actions: Any = actions_so_far(batch)
        if STATES in batch:
            batch[CORRECTED] = actions
            batch[Columns.ACTIONS_FOR_ENV] = self._filter(
                batch[STATES], actions, shared_data[CLOCK]
            )
        else:
            batch[Columns.ACTIONS_FOR_ENV] = self._for_episodes(actions, episodes)
        return batch

    def check_plant(self, info: Info) -> None:
        """Withdraws the guarantee of rows whose step, by its info, did worse than the model."""
        self.guaranteed = self.override._check_plant(self.guaranteed, info)

    def _filter(self, states: Array, actions: Array, clock: Clock) -> Array:
        self.override.clock = clock
        applied, _, self.guaranteed = self.override.decide(states, actions, are_actions=True)
        return applied

    def _for_episodes(self, actions: dict[Any, list[Array]], episodes: Any) -> dict[Any, Any]:
        """Filters in RLlib's own runner, into which its checkpoints of format 1 put this connector.

        That runner keeps each action in a list, under a tuple of its episode's id.
        """
        applied = {key: [np.asarray(items[0], np.float64)] for key, items in actions.items()}
        # An episode that awaits its reset has no state, and ignores its action.
        running = [episode for episode in episodes if episode.is_reset]
        if running:
            states = np.array([episode.get_infos(-1)["state"] for episode in running])
            nominal = np.array([applied[(episode.id_,)][0] for episode in running])
            safe = self._filter(states, nominal, self.override.clock)
            for episode, action in zip(running, safe, strict=True):
                applied[(episode.id_,)] = [action]
        return applied

    def get_state(self, components: Any = None, **kwargs: Any) -> dict[str, Any]:
        return self.override.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        if state:
            self.override.set_state(state)

    def merge_states(self, states: list[dict[str, Any]]) -> dict[str, Any]:
        # There is only one runner, so there is nothing to merge.
        return self.get_state()
