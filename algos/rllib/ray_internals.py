"""All that we use of Ray beyond its public API. Each use says what happens once Ray has changed."""

import contextlib
import importlib
import logging
import os
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from ...common.inputs import InputError

CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
"""At 0, Ray binds to loopback, on any system."""


def find(module: str, name: str) -> Any:
    """Returns `ray.<module>.<name>`, or None if this Ray has no such thing."""
    return getattr(_ray_module(module), name, None)


def _ray_module(module: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"ray.{module}")
    except ImportError:
        return None


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Gives an attribute this value within the block. It does nothing if there is none."""
    original = getattr(owner, name, None)
    if original is None:
        yield
        return
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _do_nothing(*arguments: Any, **keywords: Any) -> None:
    pass


@contextlib.contextmanager
def without_side_processes(keeps_logs: bool = False) -> Iterator[None]:
    """Leaves the autoscaler's monitor and the dashboard's servers out of a Ray that starts here.

    `ray.init` has no switch for them. If Ray has changed, they start too, and the first epoch comes
    about half as late again.

    Args:
        keeps_logs: Whether the log monitor, which brings the workers' output, still starts.
    """
    methods = ["start_monitor", "start_api_server"]
    if not keeps_logs:
        methods.append("start_log_monitor")
    node_class = find("_private.node", "Node")
    utils = _ray_module("_private.utils")
    with contextlib.ExitStack() as stack:
        for method in methods:
            stack.enter_context(_replaced(node_class, method, _do_nothing))
        # Ray starts less of its dashboard's agent if it believes that a dependency is missing.
        stack.enter_context(_replaced(utils, "get_dashboard_dependency_error", ImportError))
        yield


def rereading_cluster_switch() -> contextlib.AbstractContextManager[None]:
    """Makes Ray follow `CLUSTER_SWITCH`, which it read on import, before we set it.

    If Ray has changed, only the variable acts. So the caller must check where Ray listens.
    """
    is_on = os.environ.get(CLUSTER_SWITCH) != "0"
    return _replaced(_ray_module("_private.ray_constants"), "ENABLE_RAY_CLUSTER", is_on)


def reread_authentication() -> None:
    """Makes Ray read RAY_AUTH_MODE and the token again, since we may have set them too late.

    If Ray has changed, only its new processes ask for a token, and they may refuse this one.
    """
    config = find("_raylet", "Config")
    if config:
        config.initialize("")
    token_loader = find("_raylet", "AuthenticationTokenLoader")
    if token_loader:
        token_loader.instance().reset_cache()


def address_from_ray_start() -> str | None:
    """Returns the address of the cluster that `ray start` has joined on this machine, if any.

    If Ray has changed, such a cluster is found only through RAY_ADDRESS.
    """
    find_address = find("_private.services", "find_bootstrap_address")
    return find_address(None) if find_address else None


def without_node_logs() -> contextlib.AbstractContextManager[None]:
    """Stops the pages of log that Ray prints when a node dies, even with `log_to_driver` off.

    If Ray has changed, they are printed.
    """
    return _replaced(_ray_module("_private.worker"), "_worker_logs_enabled", False)


def without_callback_statistics() -> contextlib.AbstractContextManager[None]:
    """Stops Tune from importing MLflow only to count its callbacks.

    If Ray has changed, the first epoch waits for that import.
    """
    return _replaced(_ray_module("air._internal.usage"), "tag_callbacks", _do_nothing)


def silence_uploads() -> None:
    """Stops the job client from logging each step of an upload. If Ray has changed, it logs."""
    for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
        logging.getLogger(name).disabled = True


def local_cluster_address() -> str:
    """Returns the address that `auto` stands for, and raises at once if no Ray runs here.

    If Ray has changed, it returns `auto`, on which Ray takes long to give up.
    """
    resolve = find("_private.services", "get_ray_address_from_environment")
    if resolve is None:
        return "auto"
    try:
        return resolve("auto", None)
    except ConnectionError:
        raise InputError("the address is auto, but no Ray runs on this machine") from None


def registered_env(name: str) -> Callable[..., Any] | None:
    """Returns the function that `tune.register_env` was given under this name, if there is one.

    If Ray has changed, such a name is refused as unknown.
    """
    registry = find("tune.registry", "_global_registry")
    category = find("tune.registry", "ENV_CREATOR")
    if registry and registry.contains(category, name):
        return registry.get(category, name)
    return None
