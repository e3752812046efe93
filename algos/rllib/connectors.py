"""The override as a step of RLlib's module-to-env pipeline."""

from typing import Any

import numpy as np
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from ...envs.system import Array
from ..overrides import Override, make_override
from ..overrides.wrapper import system_of

STATES = "system_states"
"""The batch's column of float64 states, under the columnar runner."""
CLOCK = "clock"
"""The runner's `Clock` in the pipeline's shared data."""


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

    def __call__(
        self, *, batch: dict[str, Any], episodes: Any, shared_data: Any = None, **kwargs: Any
    ) -> dict[str, Any]:
        actions = batch[Columns.ACTIONS]
        if STATES in batch:
            self.override.clock = shared_data[CLOCK]
            batch[Columns.ACTIONS_FOR_ENV] = self.override.on_actions(batch[STATES], actions)
        else:
            batch[Columns.ACTIONS_FOR_ENV] = self._for_episodes(actions, episodes)
        return batch

    def _for_episodes(self, actions: dict[Any, list[Array]], episodes: Any) -> dict[Any, Any]:
        """The stock runner keys actions by episode. One that awaits its reset has no state yet,
        and its action is ignored."""
        applied = {key: [np.asarray(items[0], np.float64)] for key, items in actions.items()}
        if running := [episode for episode in episodes if episode.is_reset]:
            states = np.array([episode.get_infos(-1)["state"] for episode in running])
            nominal = np.array([applied[(episode.id_,)][0] for episode in running])
            safe = self.override.on_actions(states, nominal)
            applied |= {(episode.id_,): [row] for episode, row in zip(running, safe, strict=True)}
        return applied

    def get_state(self, components: Any = None, **kwargs: Any) -> dict[str, Any]:
        return self.override.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        if state:
            self.override.set_state(state)

    def merge_states(self, states: list[dict[str, Any]]) -> dict[str, Any]:
        return self.get_state()


def with_override(config: Any, name: str, **settings: Any) -> Any:
    """Make any RLlib `AlgorithmConfig`, PPO's say, train behind the override `name`.

    This switches off RLlib's own rescaling and clipping of actions. They run after custom
    connectors and would replace the safe action by the nominal one.
    """
    seed = config.seed

    def connector(env: Any, spaces: Any = None, device: Any = None) -> list[ConnectorV2]:
        # With remote runners, the algorithm's own copy of the pipeline has no env and never acts.
        if env is None:
            return []
        override = make_override(name, system_of(env), seed=seed, **settings)
        return [OverrideConnector(override=override)]

    config.environment(normalize_actions=False, clip_actions=False)
    return config.env_runners(module_to_env_connector=connector)
