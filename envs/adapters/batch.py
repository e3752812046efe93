"""What training, playing and checking need of a batch of environments."""

from abc import ABC, abstractmethod
from typing import Any

from gymnasium.vector import VectorEnv

from ..system import Array, System
from .spaces import Actions, Observations, Spaces, describe

Info = dict[str, Any]


class Batch(VectorEnv, ABC):
    """Environments that step together, with flat observations and actions in [−1, 1].

    Each step's info has a `cost` and a `state`. The methods that are not abstract do what is right
    for environments without wrappers.
    """

    name: str
    system: System | None
    """What an override would act on."""
    observations: Observations
    actions: Actions
    """This and `observations` are one environment's spaces, as a user's own loop sees them."""
    worlds: Array
    """Only in a batch of a `System`: a row for each environment."""
    any_ended: bool
    """Whether the last step ended an episode."""
    cost_names: tuple[str, ...] | None = ()
    """In alphabetical order, and empty for a single cost. It may be None until the first step."""
    has_time_limit = True
    episode_steps: int | None = None
    """That limit, where it is known."""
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
        """The present observations, a row for each environment."""

    @abstractmethod
    def states(self) -> Array:
        """What an override may know, a row for each environment."""

    @abstractmethod
    def get_state(self) -> Info:
        """What a checkpoint holds of the episodes."""

    @abstractmethod
    def set_state(self, state: Info) -> None:
        """Goes on from what `get_state` returned."""

    @property
    def spaces(self) -> Spaces:
        return describe(self.observations, self.actions)

    def system_for_override(self) -> System | None:
        """The system that an override acts on. Some batches make it only now."""
        return self.system

    def require_approval(self) -> None:
        """From now on actions come from an override, and must reach the dynamics unchanged."""

    def require_separate_copies(self) -> None:
        """Raises an InputError if stepping one copy of the task changes another."""

    def in_task_units(self, actions: Array) -> Array:
        """Rows of actions in [−1, 1], as one of the environments takes them."""
        return actions

    def seed_shared_spaces(self, seed: int) -> None:
        """Seeds the spaces that a class holds. Their generators are in no checkpoint."""

    def normalisers(self) -> list[Any]:
        """Wrappers that keep statistics of the observations, as `NormalizeObservation` does."""
        return []

    def adopt_statistics(self, trained: "Batch") -> None:
        """Normalise as the environments of `trained` have learned to, and learn no more."""

    def cautions(self) -> list[str]:
        """Returns what wrappers did to the last step's reward or cost that may surprise a user."""
        return []
