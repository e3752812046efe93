"""What training, playing and checking need of a batch of environments."""

from abc import ABC, abstractmethod
from typing import Any

from gymnasium.vector import VectorEnv

from ..system import Array, System
from .spaces import Actions, Observations, Spaces, describe

Info = dict[str, Any]


class Batch(VectorEnv, ABC):
    """Environments that step together, with flat observations and actions in [−1, 1].

    The methods that are not abstract do what is right for environments without wrappers. The info
    of a step has these arrays, each with a row for each environment:

    - `cost`: the step's cost, or the sum of its named costs.
    - `state`: what an override may know.
    - `costs`, only for named costs: a column for each of `cost_names`.
    - `violated`, where present: whether any part of the cost was positive, whatever their sum.
    - `task_reward`, where present: the reward to report. The learner gets the step's own.
    """

    name: str
    system: System | None
    """The system that an override would act on."""
    observations: Observations
    """One environment's observations, as a user's own loop sees them."""
    actions: Actions
    """One environment's actions, as a user's own loop gives them."""
    worlds: Array
    """The whole state of each environment. Only a batch of a `System` has it."""
    any_ended: bool
    """Whether the last step ended an episode."""
    cost_names: tuple[str, ...] | None = ()
    """The sorted names of the costs: empty for a single cost, and None until that is known."""
    has_time_limit = True
    episode_steps: int | None = None
    """The time limit in steps, where it is known."""
    can_resume = True
    """Whether `get_state` holds the episodes that are under way."""

    @abstractmethod
    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        """Starts a new episode everywhere. `seed` is a list, with a seed for each environment."""

    @abstractmethod
    def reset_ended(self) -> tuple[Array, Info]:
        """Starts a new episode wherever the last step ended one."""

    @abstractmethod
    def observe(self) -> Array:
        """Returns the present observations, a row for each environment."""

    @abstractmethod
    def states(self) -> Array:
        """Returns what an override may know, a row for each environment."""

    @abstractmethod
    def get_state(self) -> Info:
        """Returns what a checkpoint holds of the episodes."""

    @abstractmethod
    def set_state(self, state: Info) -> None:
        """Goes on from what `get_state` returned."""

    def get_statistics(self) -> Info:
        """Returns what it has learned of the task. That outlasts the episodes of `get_state`."""
        return {}

    def set_statistics(self, statistics: Info) -> None:
        """Goes on from what `get_statistics` returned."""

    @property
    def spaces(self) -> Spaces:
        return describe(self.observations, self.actions)

    def system_for_override(self) -> System | None:
        """Returns the system that an override acts on. Some batches make it only now."""
        return self.system

    def require_approval(self) -> None:
        """Declares that actions now come from an override, and must reach the dynamics as such."""

    def require_separate_copies(self) -> None:
        """Raises an InputError if stepping one copy of the task changes another."""

    def in_task_units(self, actions: Array) -> Array:
        """Converts rows of actions in [−1, 1] into what one of the environments takes."""
        return actions

    def seed_shared_spaces(self, seed: int) -> None:
        """Seeds the spaces that a class holds. Their generators are in no checkpoint."""

    def normalisers(self) -> list[Any]:
        """Returns the wrappers that keep statistics of observations, like NormalizeObservation."""
        return []

    def adopt_statistics(self, trained: "Batch") -> None:
        """Has these environments normalise as those of `trained` do, and learn no more."""

    def cautions(self) -> list[str]:
        """Returns what wrappers did to the last step's reward or cost that may surprise a user."""
        return []
