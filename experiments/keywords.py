"""Which keywords a task takes, read from its declaration and without making it."""

import importlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium
from gymnasium.envs import registration

from ..common.inputs import load_reference
from ..envs.adapters.batches import make_batch, names_system
from ..envs.adapters.gym_env import TIME_LIMIT
from ..envs.adapters.other_python.batch import OtherPython
from ..envs.compiled_system import CompiledSystem
from ..envs.registry import SYSTEMS, parameter_defaults
from ..envs.systems.velocity.tasks import task_name


class Keywords(NamedTuple):
    """The keywords that one task takes."""

    types: dict[str, Any]
    """The declared keywords, each with its annotation, or else with the type of its default."""
    takes_any: bool = False
    """Whether it may take others too, as a constructor with `**kwargs` does."""


_COMMON_KEYWORDS = {TIME_LIMIT: int}
_GYMNASIUM_KEYWORDS = _COMMON_KEYWORDS | dict.fromkeys(OtherPython.model_fields)
"""The keywords that we handle ourselves, for every task and for every Gymnasium id."""


def keywords_of(name: str, is_in_other_python: bool) -> Keywords:
    """Returns the keywords that a task takes.

    Args:
        name: A velocity task, a system or a Gymnasium id.
        is_in_other_python: Whether it runs in another interpreter, where we cannot read its code.
    """
    if task_name(name):
        return Keywords(_COMMON_KEYWORDS)
    if names_system(name):
        return Keywords(_COMMON_KEYWORDS | _parameters_of_system(name))
    if is_in_other_python:
        return Keywords(_GYMNASIUM_KEYWORDS, takes_any=True)
    try:
        declared = _declared_by(_creator_of(name))
    except Exception:
        # Making it fails for the same reason, and names the cause.
        make_batch(name, 1, {}).close()
        raise
    return Keywords(_GYMNASIUM_KEYWORDS | declared.types, declared.takes_any)


def _parameters_of_system(name: str) -> dict[str, Any]:
    """Returns each of a system's parameters with its type, or with None if it declares none."""
    names = parameter_defaults(name)
    factory = SYSTEMS.get(name) or load_reference(name)
    if isinstance(factory, type) and issubclass(factory, CompiledSystem):
        fields = factory.parameter_model.model_fields
        types = {key: field.annotation for key, field in fields.items()}
    else:
        types = _declared_by(factory).types
    return {key: types.get(key) for key in names}


def _creator_of(name: str) -> Callable[..., Any]:
    """Returns the class or function that `gymnasium.make` calls for this id."""
    module, _, env_id = name.rpartition(":")
    if module:
        importlib.import_module(module)
    namespace, task, version = registration.parse_env_id(env_id)
    if version is None:
        version = registration.find_highest_version(namespace, task)
    versioned_id = registration.get_env_id(namespace, task, version)
    creator = gymnasium.spec(versioned_id).entry_point
    return creator if callable(creator) else registration.load_env_creator(str(creator))


def _declared_by(creator: Callable[..., Any]) -> Keywords:
    """Returns the keywords of a function or a class.

    A constructor's `**kwargs` are taken to go on to the constructor of its base class.
    """
    types: dict[str, Any] = {}
    takes_any = False
    for parameters in _signatures(creator):
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        for parameter in parameters:
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                is_annotated = parameter.annotation is not parameter.empty
                kind = parameter.annotation if is_annotated else type(parameter.default)
                types.setdefault(parameter.name, kind)
        if not takes_any:
            break
    return Keywords(types, takes_any)


def _signatures(creator: Callable[..., Any]) -> Iterator[list[inspect.Parameter]]:
    """Yields the parameters of a function, or of each constructor from a class up to its bases."""
    if not isinstance(creator, type):
        yield list(inspect.signature(creator).parameters.values())
        return
    for base in creator.__mro__:
        # Gymnasium's own bases and mixins, such as EzPickle, take no keyword of the task.
        is_generic = base.__module__.startswith(("builtins", "gymnasium.core", "gymnasium.utils"))
        # `base.__init__` would also find one that it only inherits.
        constructor = vars(base).get("__init__")
        if constructor and not is_generic:
            parameters = list(inspect.signature(constructor).parameters.values())
            yield parameters[1:]  # The first is `self`.
